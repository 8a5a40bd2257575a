"""Contingency lists from files."""

import contextlib
import json
import os

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import oracle, powsybl
from support.grids import bus, case, gen, line
from support.processes import run_cli, run_json

import varflow

CON = """\
COM Winter
CONTINGENCY 'tower 12'
OPEN LINE FROM BUS 2 TO BUS 1 CKT 2
/ The other circuit.
TRIP BRANCH FROM BUS 1 TO BUS 2
END
CONTINGENCY unit
REMOVE MACHINE 2 FROM BUS 3
REMOVE LOAD FROM BUS 4
REMOVE SWSHUNT FROM BUS 4
END
CONTINGENCY busbar
DISCONNECT BUS 4
END
END
"""
CSV = """\
Name,Device 1,Device 2
tower 12,1-2#1,1-2#2
unit,generator:3#2,load:4
,shunt:4
busbar,bus:4
"""
CONTAB = """\
function chgtab = list
define_constants;
chgtab = [
  1 0 CT_TBRCH 1 BR_STATUS CT_REP 0;
  1 0 CT_TBRCH 2 BR_STATUS CT_REP 0;
  2 0 CT_TGEN 3 GEN_STATUS CT_REP 0;
  2 0 CT_TBRCH 3 RATE_A CT_REL 0.5;
  3 0 CT_TBUS 4 BUS_TYPE CT_REP NONE;
];
"""
JSON = json.dumps(
    {
        "type": "default",
        "contingencies": [
            {
                "id": "corridor",
                "elements": [{"id": "L12", "type": "LINE"}, {"id": "DC", "type": "HVDC_LINE"}],
            },
            {
                "id": "plant",
                "elements": [{"id": "unit G1", "type": "GENERATOR"}, {"id": "S", "type": "SWITCH"}],
            },
            {"id": "T3", "elements": [{"id": "T3", "type": "THREE_WINDINGS_TRANSFORMER"}]},
        ],
    },
    indent=1,
)
RAW = """\
0, 100.0, 33, 0, 0, 50.0
Made
up
1,'A',230,3,1,1,1,1.0,0
2,'B',230,1,1,1,1,1.0,0
3,'C',110,1,2,1,1,1.0,0
4,'D',20,2,2,1,1,1.0,0
0 / END OF BUS DATA
3,'L1',1,1,1,20,5
3,'L2',1,1,1,10,2
0 / END OF LOAD DATA
0 / END OF FIXED SHUNT DATA
1,'1',0,0,99,-99,1.0
4,'GT',5,0,99,-99,1.0
0 / END OF GENERATOR DATA
1,2,'B',0.01,0.1,0
1,2,'1',0.02,0.2,0
0 / END OF BRANCH DATA
2,3,4,'T',1,1,1,0,0,2,'',1
0,0.1,100,0,0.1,100,0,0.1,100,1,0
1.0,0,0,0,0,0
1.0,0,0,0,0,0
1.0,0,0,0,0,0
0 / END OF TRANSFORMER DATA
Q
"""


def grid(second_circuit=1):
    buses = [bus(1, 3), bus(2, p=20), bus(3, 2), bus(4, p=15, b=5)]
    buses[2][6] = buses[3][6] = 2  # The area.
    lines = [line(1, 2), line(1, 2, on=second_circuit), line(2, 3), line(3, 4), line(1, 3)]
    return case(buses, [gen(1), gen(3, 5), gen(3, 6)], lines)


@pytest.fixture
def listed(tmp_path):
    def listed(name, text, source=None, **security):
        (tmp_path / name).write_text(text)
        security["file"] = tmp_path / name
        return varflow.load_study(grid() if source is None else source, security=security)

    return listed


def trips(study):
    found = {each.name: each.trip._asdict() for each in study._resolved.outages}
    return {name: {k: v for k, v in trip.items() if v} for name, trip in found.items()}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.con", CON),
        ("A.CON", CON.lower()),
        ("a.con", CON.replace("N L", "N\xa0L")),
        ("a.csv", CSV),
    ],
    ids=["con", "lower case", "no-break space", "csv"],
)
def test_each_format_gives_the_same_sets(listed, name, text):
    assert trips(listed(name, text)) == {
        "tower 12": {"branches": (0, 1)},
        "unit": {"generators": (2,), "loads": (1,), "shunts": (0,)},
        "busbar": {"branches": (3,), "buses": (3,)},
    }


def test_a_change_table_trips_its_rows_and_marks_other_changes(listed):
    study = listed("contab.m", CONTAB)
    assert trips(study) == {
        "1 (1-2#1 + 1-2#2)": {"branches": (0, 1)},
        "2 (generator:3#2)": {"generators": (2,)},
        "3 (bus:4)": {"branches": (3,), "buses": (3,)},
    }
    assert [bool(each.approximated) for each in study._resolved.outages] == [False, True, False]


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("ACTIVSg200", 245),
        ("ACTIVSg500", 681),
        pytest.param("ACTIVSg2000", 3734, marks=pytest.mark.slow),
        pytest.param("ACTIVSg10k", 11806, marks=pytest.mark.slow),
    ],
)
def test_matpowers_own_tables_run(client, name, count):
    security = {"file": oracle.matpower_path(f"contab_{name}")}
    study = varflow.load_study(oracle.matpower_path(f"case_{name}"), security=security)
    assert len(client.contingencies(study).outages) + len(study._resolved.skipped) == count
    assert not any(each.unchecked for each in study._resolved.skipped)


def test_a_powsybl_list_names_elements_by_id(listed, tmp_path):
    (path := tmp_path / "grid.xiidm").write_text(powsybl.random_grid(0))
    study = listed("list.json", JSON, path)
    sizes = {name: {k: len(v) for k, v in trip.items()} for name, trip in trips(study).items()}
    assert sizes == {
        "corridor": {"branches": 1, "generators": 2, "dc_links": 1},
        "plant": {"generators": 1},
        "T3": {"branches": 3},
    }
    assert "'SWITCH S' is not modelled" in study._resolved.outages[1].approximated
    with pytest.raises(varflow.InputError, match=r"list.json: line 5: .* no branch 'L99'"):
        listed("list.json", JSON.replace("L12", "L99"), path)


def test_a_raw_files_own_codes_name_its_devices(listed, tmp_path):
    (path := tmp_path / "grid.raw").write_text(RAW)
    actions = (
        "OPEN LINE FROM BUS 2 TO BUS 1 CKT 1",
        "OPEN BRANCH FROM BUS 4 TO BUS 2 TO BUS 3 CKT 't '",
        "REMOVE UNIT GT FROM BUS 4",
        "REMOVE LOAD L2 FROM BUS 3",
    )
    text = "".join(f"CONTINGENCY {n}\n{each}\nEND\n" for n, each in enumerate(actions))
    assert [*trips(listed("a.con", text, path)).values()] == [
        {"branches": (1,)},
        {"branches": (2, 3, 4)},
        {"generators": (1,)},
        {"loads": (1,)},
    ]


def test_automatic_rules_expand_over_the_subsystems_beside_the_file(listed, tmp_path):
    (tmp_path / "a.sub").write_text(
        "SUBSYSTEM 'North'\nAREA 1\nEND\nSYSTEM S\nBUSES 3 4\nEND\nEND\n"
    )
    rules = "SINGLE TIE FROM SUBSYSTEM NORTH\nDOUBLE BRANCH IN SUBSYSTEM North\n"
    rules += "SINGLE UNIT IN SUBSYSTEM S"
    study = listed("a.con", f"{rules}\nSKIP\n3 TO 1\nEND\nPARALLEL BRANCH IN SUBSYSTEM S\nEND\n")
    assert study.outages == ["2-3", "1-2#1 + 1-2#2", "generator:3#1", "generator:3#2"]
    assert [(each.name, each.unchecked) for each in study._resolved.skipped] == [("line 7", True)]
    with pytest.raises(varflow.InputError, match=r"b.con: line 1: needs its subsystems"):
        listed("b.con", rules)
    assert listed("b.con", rules, subsystems=tmp_path / "a.sub").outages[:2] == ["2-3", "1-3"]


def test_a_list_that_was_joined_to_another_is_read_whole(listed):
    more = "CONTINGENCY tie\nOPEN LINE FROM BUS 1 TO BUS 3\nEND\n"
    assert listed("a.con", CON + more + CON).outages == ["tower 12", "unit", "busbar", "tie"]


def test_a_list_outlives_its_snapshot(listed):
    text = CON.replace("END\nEND", "END\nCONTINGENCY out\nOPEN LINE FROM BUS 1 TO BUS 2 CKT 2\nEND")
    study = listed("a.con", text)
    assert (len(study.outages), study.warnings) == (4, ())
    later = study.replace(case=grid(second_circuit=0))
    assert (trips(later)["tower 12"], len(later.outages)) == ({"branches": (0,)}, 3)
    assert sum("out already: 1-2#2" in warning for warning in later.warnings) == 1


def test_a_list_is_kept_when_other_keys_change_and_in_a_saved_result(client, listed, tmp_path):
    study = listed("a.con", CON, outages=["2-3"])
    (tmp_path / "a.con").unlink()
    assert study.replace(security={"tolerance": 0.01}).outages == study.outages
    assert study.replace(security={"file": None}).outages == ["2-3"]
    varflow.save_result(study, client.contingencies(study), tmp_path / "saved.json")
    assert varflow.load_result(tmp_path / "saved.json").study.outages == study.outages


def test_an_unknown_element_is_an_error_with_its_line_or_is_counted(evaluator, listed, tmp_path):
    text = CON.replace("BRANCH FROM BUS 1 TO BUS 2", "BRANCH FROM BUS 1 TO BUS 2 CKT 7")
    with pytest.raises(varflow.InputError, match=r"a.con: line 5: .*CKT 7.* is not in the grid"):
        listed("a.con", text)
    varflow.save_case(
        study := varflow.load_study(grid()), _unmoved(evaluator, study), tmp_path / "g.m"
    )
    (path := tmp_path / "s.toml").write_text(
        'case = "g.m"\n[security]\nfile = "a.con"\nskip_unknown = true'
    )
    command = "contingencies", path, "--server", evaluator.address
    assert run_cli(*command).stdout.startswith(
        "The emergency limits hold after each of 2 outages. Load is lost after 2, up to 15.0 MW. "
        "1 more is left unchecked."
    )
    assert [each["name"] for each in run_json(*command)["unchecked"]] == ["tower 12"]


def _unmoved(evaluator, study):
    with varflow.connect(powerflow=evaluator.address) as client:
        return client.optimize(study.replace(limits={"max_moves": 0}))


def test_the_command_takes_a_list_and_moves_and_groups_by_limit(evaluator, tmp_path, monkeypatch):
    (tmp_path / "list.csv").write_text("name;device\na;1-3\nb;2-4\nb;2-5\nc;6-7\n")
    (tmp_path / "moves.csv").write_text("name,after\nshunt:24,0\nshunt:10,0\n")
    (tmp_path / "s.toml").write_text(
        'case = "ieee30"\n[[controls.shunts]]\nbuses = [10, 24]\nrange_mvar = [0, 30]\n'
        '[security]\noutages = "all"\nvoltage = [0.995, 1.1]'
    )
    command = "contingencies", "s.toml", "--outages", "list.csv", "--server", evaluator.address
    options = {"status": 3, "cwd": tmp_path}
    monkeypatch.setenv("COLUMNS", "200")
    moved = run_json(*command, "--moves", "moves.csv", **options)
    assert moved["counts"]["outages"] == moved["counts"]["violating"] == 3
    assert moved["loss_mw"] > run_json(*command, **options)["loss_mw"]
    assert (
        "after losing 30-31, and 57 other outages"
        in run_cli("contingencies", "ieee57", *command[-2:], **options).stdout
    )


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.con", "CONTINGENCY a\nOPEN LINE FROM BUS 1 TO BUS 2\n", r"a.con: .*line 1"),
        ("a.con", "COM nothing\nEND\n", "lists no contingencies"),
        ("a.con", "CONTINGENCY a\nEND\n" * 200_001, "limit of 200,000"),
        ("a.csv", "outage,line\na,1-2\n", "needs a header row"),
        ("a.csv", "name,device\na,\n", "line 2: needs a name and at least one device"),
        ("a.csv", "name,device\na,2-3\nb,2-4\n", "a.csv: line 3: no branch joins"),
        ("a.json", '{"type": "lineCriterion"}', "states rules"),
        ("a.json", '{"contingencies": [{"id": "a"}]}', "contingency 1: needs"),
        ("a.m", "x = [1 0 3 9 11 1 0];", "a.m: row 1: 'row 9 of the branches' is not in the grid"),
        ("a.m", "x = [1 0 3];", "must give one change table"),
        ("a.xlsx", "x", "is not a contingency list"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_list_is_refused_with_its_place(listed, name, text, message):
    with pytest.raises(varflow.InputError, match=message):
        listed(name, text)


@settings(
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", "150")),
    suppress_health_check=list(HealthCheck),
)
@given(
    st.sampled_from([("a.con", CON), ("a.csv", CSV), ("a.m", CONTAB), ("a.json", JSON)]),
    st.lists(
        st.tuples(
            st.floats(0, 1),
            st.integers(0, 6),
            st.sampled_from([*"\n,;'\"[]{}#-09 é", "", "END\n", "null", "1e99", "9" * 30]),
        ),
        max_size=4,
    ),
    st.booleans(),
)
def test_a_damaged_list_is_read_or_refused_but_never_crashes(listed, sample, edits, skip):
    name, text = sample
    for share, removed, inserted in edits:
        place = int(share * len(text))
        text = text[:place] + inserted + text[place + removed :]
    with contextlib.suppress(varflow.InputError):
        study = listed(name, text, skip_unknown=skip)
        assert len(study.export().security.contingencies) >= len(study.outages)
