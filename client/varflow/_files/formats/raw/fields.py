"""The tables of RAW and RAWX, under RAWX's names, and what becomes of each field."""

from varflow._files.formats.fields import Fields


def _numbered(names: str, last: int, first: int = 1) -> str:
    return " ".join(f"{name}{n}" for n in range(first, last + 1) for name in names.split())


def _suffixed(names: str, suffixes: str) -> list[str]:
    return [" ".join(name + suffix for name in names.split()) for suffix in suffixes.split()]


def _winding(n: int) -> str:
    (control,) = _suffixed("cod cont node rma rmi vma vmi ntp tab cr cx cnxa", str(n))
    return f"windv{n} nomv{n} ang{n} {_numbered(f'wdg{n}rate', 12)} {control}"


_OWNERS, _RATINGS = _numbered("o f", 4), _numbered("rate", 12)
_FURTHER_RATINGS = _numbered("rate", 12, 4)
_BRIDGES = "ip nb anmx anmn rc xc ebas tr tap tmx tmn stp ic nd if it id xcap"
_VSC = "ibus type mode dcset acset aloss bloss minloss smax imax pwf maxq minq vsreg nreg rmpct"

LAYOUTS = {
    "caseid": ["ic sbase rev xfrrat nxfrat basfrq"],
    "bus": ["ibus name baskv ide area zone owner vm va nvhi nvlo evhi evlo"],
    "load": [
        "ibus loadid stat area zone pl ql ip iq yp yq owner scale intrpt dgenp dgenq dgenm loadtype"
    ],
    "fixshunt": ["ibus shntid stat gl bl"],
    "generator": [
        "ibus machid pg qg qt qb vs ireg nreg mbase zr zx rt xt gtap stat rmpct pt pb baslod "
        f"{_OWNERS} wmod wpf droopname"
    ],
    "acline": [f"ibus jbus ckt rpu xpu bpu name {_RATINGS} gi bi gj bj stat met len {_OWNERS}"],
    "sysswd": [f"ibus jbus ckt xpu {_RATINGS} stat nstat met stype name"],
    "transformer": [
        f"ibus jbus kbus ckt cw cz cm mag1 mag2 nmet name stat {_OWNERS} vecgrp zcod",
        " ".join([*_suffixed("r x sbase", "1_2 2_3 3_1"), "vmstar anstar"]),
        *map(_winding, (1, 2, 3)),
    ],
    "area": ["iarea isw pdes ptol arname"],
    "twotermdc": [
        "name mdc rdc setvl vschd vcmod rcomp delti met dcvmin cccitmx cccacc",
        *_suffixed(_BRIDGES, "r i"),
    ],
    "vscdc": [f"name mdc rdc {_OWNERS}", *_suffixed(_VSC, "1 2")],
    "impcor": ["itable tap refact imfact"],
    "zone": ["izone zoname"],
    "facts": [
        "name ibus jbus mode pdes qdes vset shmx trmx vtmn vtmx vsmx imx linx rmpct owner "
        "set1 set2 vsref fcreg nreg mname"
    ],
    "swshunt": [
        "ibus shntid modsw adjm stat vswhi vswlo swreg nreg rmpct rmidnt binit "
        + _numbered("s n b", 8)
    ],
    "sub": ["isub name lati long srg"],
    "subnode": ["inode name ibus stat vm va"],
    "subswd": ["inode jnode swdid name type stat nstat xpu rate1 rate2 rate3"],
    "subterm": ["ibus inode type jbus kbus eqid"],
}
"""The fields on each line of a record, in revision 35."""
OLD_BUS = "ibus name baskv ide gl bl area zone vm va owner"
"""Up to revision 30."""
NODE_FIELDS = frozenset("nreg nreg1 nreg2 node1 node2 node3 ndr ndi".split())  # noqa: SIM905
"""Revision 34 has these at the end of their line."""
ADDED_IN = {
    30: {"swshunt": "rmpct"},
    31: {"acline": "met"},
    32: {"swshunt": "adjm stat"},
    34: {
        "acline": f"name {_FURTHER_RATINGS}",
        "transformer": _numbered("wdg1rate wdg2rate wdg3rate", 12, 4),
    },
    35: {"generator": "baslod droopname", "swshunt": f"shntid {_numbered('s', 8)}"},
}
"""The fields that an earlier revision lacks, where others follow them on their line."""

_IRRELEVANT = {
    "caseid": "rev basfrq title1 title2",
    "bus": "owner",
    "load": "area zone owner scale intrpt loadtype",
    # The machine's impedance and its implicit step-up transformer are for dynamics and faults.
    "generator": f"zr zx rt xt gtap baslod {_OWNERS}",
    "acline": f"met len {_FURTHER_RATINGS} {_OWNERS}",
    "sysswd": f"ckt xpu nstat met stype name {_FURTHER_RATINGS}",
    # Line-drop compensation and the connection angle concern only a regulator that acts.
    "transformer": f"nmet vecgrp cr# cx# cnxa# {_numbered('wdg#rate', 12, 4)} {_OWNERS}",
    "area": "isw pdes ptol",
    "twotermdc": " ".join(
        ["vcmod delti met dcvmin cccitmx cccacc", *_suffixed("tmx tmn stp ic nd if it id", "r i")]
    ),
    # PWF shares out a reduction that only a converter's ratings cause, and those have a warning.
    "vscdc": f"pwf# {_OWNERS}",
    # All but the last two are of the series element, which is left out with a warning.
    "facts": "pdes qdes trmx vtmn vtmx vsmx imx linx set1 set2 vsref owner mname",
    "swshunt": "rmpct rmidnt",
    "sub": "lati long srg",
    "subnode": "name vm va",
    "subswd": "swdid name type nstat xpu",
}
_SWITCH_RATINGS = {"rate1 rate2 rate3": "the ratings of switches are not held"}
_APPROXIMATED = {
    "generator": {"droopname": "voltage droop controls are left out"},
    "sysswd": _SWITCH_RATINGS,
    "subswd": _SWITCH_RATINGS,
    "transformer": {"zcod": "impedance corrections apply to windings, not to pairs of them"},
    "twotermdc": {"xcapr xcapi": "commutating capacitors are left out"},
    "vscdc": {"smax# imax#": "the MVA and current ratings of VSC converters are not held"},
}
_BESIDE_LAYOUT = {"bus": "gl bl", "subnode": "isub", "subswd": "isub", "subterm": "isub"}

FIELDS = {
    table: Fields(
        " ".join([*lines, _BESIDE_LAYOUT.get(table, "")]),
        _IRRELEVANT.get(table, ""),
        _APPROXIMATED.get(table),
    )
    for table, lines in LAYOUTS.items()
}
IRRELEVANT_TABLES = (
    *("general", "gauss", "newton", "adjust", "tysl", "solver", "rating"),
    *("msline", "iatrans", "owner"),
)
APPROXIMATED_TABLES = {
    **dict.fromkeys(("ntermdc", "ntermdcconv", "ntermdcbus", "ntermdclink"), "multi-terminal dc"),
    "gne": "gne device",
    "indmach": "induction machine",
}
"""These are left out."""
