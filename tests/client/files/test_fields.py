"""No field of a format goes unseen: each is declared, and a reader warns of any other."""

import importlib
import inspect
import json
import pkgutil
import re

import pandapower as pp
import powerio
import pypowsybl
import pytest
from pandapower import network_schema
from pandapower.network_structure import get_structure_dict
from pypower.case14 import case14
from support import powsybl
from support.samples import RAW, XIIDM, pandapower_file, rawx_file

from varflow._files.formats.fields import Warnings
from varflow._files.formats.iidm import fields as iidm
from varflow._files.formats.iidm.tree import parse_jiidm, parse_xiidm
from varflow._files.formats.pandapower import fields as pandapower
from varflow._files.formats.raw import fields as raw
from varflow._files.studies import load_study

WHOLE_TABLES = {
    *pandapower.READ_ON_DEMAND,
    *pandapower.CONVERTERS,
    *pandapower.DC_TABLES,
    *pandapower.IRRELEVANT_TABLES,
}
VERSIONS = re.findall(
    r"\d\.\d+",
    pypowsybl.network.get_export_parameters("XIIDM").possible_values["iidm.export.xml.version"],
)
EXAMPLES = [
    make
    for name, make in sorted(vars(pypowsybl.network).items())
    if name.startswith("create_") and not re.search("ieee(57|118|300)", name)
    if set(inspect.signature(make).parameters) == {"allow_variant_multi_thread_access"}
]


def approximations(path):
    return [each for each in load_study(path).warnings if each.startswith("approximated:")]


def test_every_table_and_column_in_pandapowers_schema():
    columns = {
        name: set(each)
        for name, each in get_structure_dict().items()
        if isinstance(each, dict) and not name.startswith(("res_", "_"))
    }
    for module in pkgutil.iter_modules(network_schema.__path__):
        if module.name in columns:
            found = vars(importlib.import_module(f"{network_schema.__name__}.{module.name}"))
            columns[module.name] |= set(found[f"{module.name}_schema"].columns)
    assert "tap2_side" in columns["trafo"]
    unseen = [
        (table, column)
        for table in columns.keys() - WHOLE_TABLES
        for column in columns[table]
        if column not in pandapower.FIELDS.get(table, ())
    ]
    assert not unseen


def test_every_option_of_runpp():
    options = set(inspect.signature(pp.runpp).parameters) - {"net", "kwargs"}
    options |= set(re.findall(r"\*\*(\w+)\*\* \(", pp.runpp.__doc__))
    assert not [each for each in options if each not in pandapower.OPTIONS]


def exports(network, form, versions):
    for version in versions:
        try:
            yield network.save_to_string(form, {"iidm.export.xml.version": version})
        except pypowsybl.PyPowsyblError:  # That version has no place for something.
            continue


def unknown_in(root):
    iidm.account(root, warnings := Warnings())
    return {each.rpartition(": ")[0] for each in warnings.listed() if "unknown" in each}


@pytest.mark.parametrize(
    "versions",
    [VERSIONS[-1:], pytest.param(VERSIONS[:-1], marks=pytest.mark.slow)],
    ids=["latest", "earlier"],
)
def test_all_that_powsybl_writes_of_its_examples(versions):
    networks = [make() for make in EXAMPLES]
    networks += [pypowsybl.network.load_from_string("g.xiidm", powsybl.varying_grid(1))]
    unknown, count = set(), 0
    for network in networks:
        for form, parse in ("XIIDM", parse_xiidm), ("JIIDM", parse_jiidm):
            for text in exports(network, form, versions):
                unknown, count = unknown | unknown_in(parse(text)), count + 1
    assert count > 40
    assert not unknown


def test_every_extension_that_powsybl_has():
    known = {*iidm.FIELDS, *iidm.IRRELEVANT_ELEMENTS, *iidm.APPROXIMATED_ELEMENTS}
    assert set(pypowsybl.network.get_extensions_names()) <= known


def rawx_of(writer):
    if writer == "powerio":
        return powerio.emit(
            powerio.PioModule.from_value(powerio.from_ppc(case14())), "psse-rawx"
        ).text
    network = pypowsybl.network.load_from_string("g.rawx", rawx_of("powerio"))
    return network.save_to_string("PSS/E")


@pytest.mark.parametrize("writer", ["powerio", "powsybl"])
def test_every_table_and_field_that_others_write_in_rawx(writer):
    tables = json.loads(rawx_of(writer))["network"]
    whole = {*raw.IRRELEVANT_TABLES, *raw.APPROXIMATED_TABLES}
    unseen = [
        (table, name)
        for table in tables.keys() - whole
        for name in tables[table]["fields"]
        if name not in raw.FIELDS.get(table, ())
    ]
    assert len(tables) > 5
    assert not unseen


@pytest.mark.parametrize(
    ("name", "text", "named"),
    [
        ("g.json", pandapower_file(ward=[{"bus": 1, "novel": 3}]), "ward field 'novel'"),
        ("g.json", pandapower_file(fusion_plant=[{"bus": 1}]), "fusion_plant"),
        ("g.rawx", rawx_file(load=[{"ibus": 3, "novel": 3}]), "load field 'novel'"),
        ("g.rawx", rawx_file(fusion=[{"ibus": 3}]), "fusion"),
        ("g.raw", RAW.replace("4,'1',1,1,1,10", "4,'1',1,1,1,10" + ",1" * 20), "load field"),
        ("g.xiidm", powsybl.random_grid(0).replace("<line ", '<line novel="3" '), "'novel'"),
        ("g.xiidm", powsybl.random_grid(0).replace("</line>", "<fusion/></line>"), "'fusion'"),
    ],
    ids=lambda value: value[:12],
)
def test_what_is_not_declared_gets_a_warning(name, text, named, write):
    assert any(named in each for each in approximations(write(name, text)))


def test_geodata_and_the_like_qualify_no_verdict(write):
    assert not approximations(write("g.json", pandapower_file(bus_geodata=[{"x": 1, "y": 2}])))
    place = '<extension id="S"><substationPosition><coordinate/></substationPosition></extension>'
    text = powsybl.random_grid(0).replace("</network>", f"{place}</network>")
    assert not approximations(write("g.xiidm", text))


def test_areas_zones_names_and_regulators_are_kept(write):
    text = RAW.replace("0 / areas", "1,0,0,10,'North'\n0")
    grid = load_study(write("g.raw", text)).grid
    assert grid.buses[["area", "area_name", "zone"]][0].tolist() == (1, "North", 1)
    regulator = grid.tap_changers["regulator"][0]
    assert (regulator.mode, regulator.automatic, regulator.bus) == ("voltage", True, 3)
    assert (regulator.target, regulator.dead_band) == pytest.approx((1.0, 0.1))

    grid = load_study(pypowsybl.network.create_eurostag_tutorial_example1_network()).grid
    assert grid.buses[["substation", "country"]][0].tolist() == ("P1", "FR")
    regulator = grid.tap_changers["regulator"][0]
    assert (regulator.bus, regulator.target) == (4, pytest.approx(158 / 150))
    assert load_study(write("g.xml", XIIDM.encode("latin-1"))).grid.buses["name"][0] == "Höhe"
