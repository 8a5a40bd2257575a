"""Results written into the user's own file, and solved there by Open Load Flow."""

import re
import sys
import zipfile
from pathlib import Path

import pypowsybl
import pytest
from support import powsybl
from support.processes import run_cli
from support.samples import RAW, XIIDM, rawx_file

import varflow
from varflow._files.formats import reading
from varflow._files.formats.archives import pack, unpack

DATA = Path(__file__).parent / "data"
REGULATION = "##R\nFBBBBB21 FBBBBB11 1 1.000 10   3\n"


@pytest.fixture(scope="module")
def cgmes(tmp_path_factory):
    path = tmp_path_factory.mktemp("cgmes") / "grid.zip"
    # PowSyBl exports a tap changer only if it says what it would regulate.
    text = (DATA / "even_rho_steps.xiidm").read_text()
    text = text.replace('regulating="false"', 'regulating="false" regulationMode="VOLTAGE"')
    pypowsybl.network.load_from_string("grid.xiidm", text).save(str(path), "CGMES")
    return path


@pytest.mark.parametrize(
    "name",
    ["remote_unsolved.raw", "even_rho_steps.xiidm", "one_section_shunt.xiidm", "no_slack_node.uct"],
)
def test_its_own_tool_gives_the_promised_losses(name, client, write, tmp_path):
    text = (DATA / name).read_text().replace(",0,0,1.1,0.9,1.05", ",1,0,1.1,0.9,1.05")
    path = write(name, text + REGULATION * name.endswith(".uct"))
    result = client.optimize(path)
    varflow.save_case(path, result, out := tmp_path / f"out{path.suffix}")
    assert len(result.moves) > 1
    judged = powsybl.solve(out, slack_bus="FAAAAA1" * name.endswith(".uct"))
    assert judged.loss_mw == pytest.approx(result.loss_mw, rel=1e-4)
    old, new = (each.read_text().splitlines() for each in (path, out))
    assert sum(a != b for a, b in zip(old, new, strict=True)) == len(result.moves)


def test_cgmes_changes_only_in_its_ssh_profile(cgmes, client, tmp_path):
    study = varflow.load_study(cgmes)
    result = client.optimize(study)
    assert result.before.loss_mw == pytest.approx(2.916114, abs=1e-5)
    varflow.save_case(study, result, out := tmp_path / "out.zip")
    assert varflow.load_study(out).controls.present == pytest.approx(result.vector)
    assert powsybl.solve(out, slack_bus="V1").loss_mw == pytest.approx(result.loss_mw, rel=1e-5)
    with zipfile.ZipFile(cgmes) as old, zipfile.ZipFile(out) as new:
        assert [name for name in old.namelist() if old.read(name) != new.read(name)] == [
            "grid_SSH.xml"
        ]


def test_cgmes_in_a_folder_or_zipped_twice(cgmes, tmp_path, refusal):
    with zipfile.ZipFile(cgmes) as archive:
        archive.extractall(tmp_path / "folder")
    with zipfile.ZipFile(tmp_path / "outer.zip", "w") as outer:
        outer.write(cgmes, "inner.zip")
    grids = (
        varflow.load_study(p).export() for p in (cgmes, tmp_path / "folder", tmp_path / "outer.zip")
    )
    assert len({grid.SerializeToString() for grid in grids}) == 1
    assert "zip or folder" in refusal(tmp_path / "folder" / "grid_EQ.xml")
    (tmp_path / "folder" / "grid_EQ.xml").unlink()
    assert "is not a whole CGMES grid" in refusal(tmp_path / "folder")


def test_no_profile_is_passed_over_in_silence(cgmes, tmp_path, refusal):
    with zipfile.ZipFile(cgmes) as archive:
        archive.extractall(tmp_path)
    ssh = tmp_path / "grid_SSH.xml"
    ssh.write_bytes(ssh.read_text().encode("utf-16"))
    assert varflow.load_study(tmp_path).export() == varflow.load_study(cgmes).export()
    ssh.write_bytes(b"")
    assert "grid_SSH.xml: is empty" in refusal(tmp_path)
    for profile in (ssh, tmp_path / "grid_SV.xml"):
        profile.unlink()
    assert "has no SSH profile" in refusal(tmp_path)


def test_without_pypowsybl_the_message_gives_the_install_command(cgmes, monkeypatch, refusal):
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    assert "pip install 'varflow[cgmes]'" in refusal(cgmes)


@pytest.mark.parametrize("encoding", ["latin-1", "utf-16"])
def test_the_encoding_stays(encoding, write, client, tmp_path):
    path = write("g.xiidm", XIIDM.replace('id="G"', 'id="Gé&amp;"').encode(encoding))
    result = client.optimize(path)
    varflow.save_case(path, result, out := tmp_path / "out.xiidm")
    assert 'id="Gé&amp;"' in out.read_text(encoding)
    assert varflow.load_study(out).controls.present == pytest.approx(result.vector)


def test_a_setting_that_the_file_cannot_hold_is_refused(write, client, tmp_path):
    shunts = "[[controls.shunts]]\nbuses = [4]\nrange_mvar = [20, 60]"
    shunts += "\n[limits]\nload_voltage = [0.9, 1.03]"
    study = write("s.toml", f"case = '{DATA / 'one_section_shunt.xiidm'}'\n{shunts}")
    with pytest.raises(varflow.InputError, match=r"out\.xiidm: C4 has no position for"):
        varflow.save_case(study, client.optimize(study), tmp_path / "out.xiidm")
    assert not (tmp_path / "out.xiidm").exists()


def test_another_format_is_refused_before_the_search(tmp_path):
    refused = run_cli(
        "optimize", DATA / "remote_unsolved.raw", "--save-case", "x.xiidm", cwd=tmp_path, status=2
    )
    assert "end its name with .raw for the grid's own PSS/E RAW, or with .m" in refused.stderr
    assert "searching" not in refused.stderr


@pytest.mark.parametrize(("seed", "per_unit"), [(0, False), (1, True), (2, False)])
def test_a_network_is_taken_as_it_is_and_takes_the_result(client, tmp_path, seed, per_unit):
    network = pypowsybl.network.load_from_string("grid.xiidm", powsybl.random_grid(seed))
    network.per_unit = per_unit
    study = varflow.load_study(network, q_limits=True)
    varflow.apply_result(study, result := client.optimize(study), network)
    network.save(str(tmp_path / "new.xiidm"))
    assert len(result.moves) > 2
    judged = powsybl.solve(tmp_path / "new.xiidm", True)
    assert judged.loss_mw == pytest.approx(result.loss_mw, rel=1e-4)


def test_a_result_from_cgmes_goes_into_its_network(client, cgmes):
    result, network = client.optimize(cgmes), pypowsybl.network.load(str(cgmes))
    varflow.apply_result(cgmes, result, network)
    assert varflow.load_study(network).controls.present == pytest.approx(result.vector)


@pytest.mark.parametrize("form", ["XIIDM", "JIIDM"])
def test_the_latest_iidm_reads_as_an_earlier_one(form, tmp_path, monkeypatch):
    earlier, latest = DATA / "even_rho_steps.xiidm", tmp_path / f"grid.{form.lower()}"
    pypowsybl.network.load(str(earlier)).save(str(latest), form)
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    assert varflow.load_study(latest).export() == varflow.load_study(earlier).export()


@pytest.mark.parametrize("seed", range(2))
def test_the_latest_xiidm_takes_the_result(client, tmp_path, seed):
    network = pypowsybl.network.load_from_string("grid.xiidm", powsybl.random_grid(seed))
    network.save(str(path := tmp_path / "grid.xiidm"))
    study = varflow.load_study(path, q_limits=True)
    varflow.save_case(study, result := client.optimize(study), out := tmp_path / "new.xiidm")
    assert varflow.load_study(out).controls.present == pytest.approx(result.vector)
    assert powsybl.solve(out, True).loss_mw == pytest.approx(result.loss_mw, rel=1e-4)


def profiles(archive):
    return {name: content.decode() for name, content in unpack(archive.read_bytes())}


def zipped(texts):
    return pack({name: text.encode() for name, text in texts.items()})


def test_a_changed_ssh_has_a_new_id_that_supersedes_the_old(cgmes, client, tmp_path):
    varflow.save_case(cgmes, client.optimize(cgmes), out := tmp_path / "out.zip")
    old, new = (profiles(each)["grid_SSH.xml"] for each in (cgmes, out))
    old_id, new_id = (re.search('FullModel rdf:about="([^"]+)', each)[1] for each in (old, new))
    assert old_id != new_id
    assert re.findall('Model.Supersedes rdf:resource="([^"]+)', new) == [old_id]


def test_of_two_tap_changers_the_on_load_one_moves(cgmes, client, write, tmp_path):
    texts = profiles(cgmes)
    ends = re.findall('PowerTransformerEnd rdf:ID="([^"]+)', texts["grid_EQ.xml"])
    for name in ("grid_EQ.xml", "grid_SSH.xml"):
        own = re.search("(?s)<cim:RatioTapChanger .*?</cim:RatioTapChanger>", texts[name])[0]
        other = re.sub('(rdf:(?:ID="|about="#))[^"]+', r"\1_fixed", own, count=1)
        other = re.sub(".*(TapChangerControl|RatioTapChangerTable).*", "", other)
        other = other.replace("ltcFlag>true", "ltcFlag>false")
        texts[name] = texts[name].replace(own, other + own.replace(*ends))
    study = varflow.load_study(write("two.zip", zipped(texts)))
    result = client.optimize(study)
    result.vector[2] = 0.95
    varflow.save_case(study, result, out := tmp_path / "out.zip")
    assert other in profiles(out)["grid_SSH.xml"]
    promised = client.powerflow(study, result.vector).loss_mw
    assert powsybl.solve(out, slack_bus="V1").loss_mw == pytest.approx(promised, rel=1e-5)


def test_an_equivalent_injection_is_no_control(write):
    marked = '<property name="CGMES.originalClass" value="EquivalentInjection"/>'
    text = re.sub('(id="unit G3"[^>]*>)', rf"\1{marked}", powsybl.random_grid(0))
    assert "unit G3" not in varflow.load_study(write("g.xiidm", text)).controls.ids


def test_cgmes_needs_one_of_each_profile(cgmes, write, refusal):
    texts = profiles(cgmes)
    twice = texts | {"night_SSH.xml": texts["grid_SSH.xml"]}
    assert "grid_SSH.xml and night_SSH.xml" in refusal(write("two.zip", zipped(twice)))
    from_a_mac = pack({"a/grid.zip": cgmes.read_bytes(), "__MACOSX/a/._grid.zip": b"\0\5"})
    usual = varflow.load_study(cgmes).export()
    assert varflow.load_study(write("mac.zip", from_a_mac)).export() == usual
    del texts["grid_TP.xml"]
    texts["grid_EQ.xml"] = re.sub(
        "(?s)<cim:ConnectivityNode .*?</cim:ConnectivityNode>", "", texts["grid_EQ.xml"]
    )
    assert "has no TP profile" in refusal(write("none.zip", zipped(texts)))


def test_transformers_that_share_an_id_each_get_their_own_ratio(write, client, tmp_path):
    record = re.search(r"(?m)^2,3,0,.*\n.*\n.*\n.*\n", RAW)[0]
    study = varflow.load_study(write("g.raw", RAW.replace(record, record * 2)))
    result = client.optimize(study)
    result.vector[:] = study.controls.present
    result.vector[study.controls.names.index("tap:2-3#2")] = 0.95
    varflow.save_case(study, result, out := tmp_path / "out.raw")
    assert varflow.load_study(out).controls.present == pytest.approx(result.vector)


@pytest.mark.parametrize("name", ["g.rawx", "g.jiidm", "g.zip"])
def test_json_and_zipped_files_take_the_result(name, write, client, tmp_path):
    network = pypowsybl.network.load(str(DATA / "even_rho_steps.xiidm"))
    contents = {"g.rawx": rawx_file(), "g.jiidm": network.save_to_string("JIIDM")}
    contents["g.zip"] = zipped({"g.xiidm": network.save_to_string()})
    result = client.optimize(path := write(name, contents[name]))
    varflow.save_case(path, result, out := tmp_path / f"new{path.suffix}")
    assert result.moves
    assert client.powerflow(out).loss_mw == pytest.approx(result.loss_mw)


def test_a_file_that_would_lack_a_setting_replaces_nothing(client, write, monkeypatch):
    result, out = client.optimize(path := DATA / "remote_unsolved.raw"), write("out.raw", "old")
    faulty = reading.FORMATS["psse"]._replace(write=lambda data, _: data)
    monkeypatch.setitem(reading.FORMATS, "psse", faulty)
    with pytest.raises(varflow.InputError, match="would not have the settings of voltage:"):
        varflow.save_case(path, result, out)
    assert out.read_text() == "old"


def test_what_could_not_be_saved_is_refused_before_the_search(write, tmp_path):
    shunts = "[[controls.shunts]]\nbuses = [4]\nrange_mvar = [20, 60]"
    study = write("s.toml", f"case = '{DATA / 'one_section_shunt.xiidm'}'\n{shunts}")
    refused = run_cli("optimize", study, "--save-case", "x.xiidm", cwd=tmp_path, status=2)
    assert "C4 has no position for" in refused.stderr
    assert "searching" not in refused.stderr


def test_the_studys_own_case_is_replaced_only_on_request(client, write):
    result = client.optimize(path := write("g.raw", RAW))
    with pytest.raises(varflow.InputError, match="overwrite_case"):
        varflow.save_case(path, result, path)
    assert path.read_text() == RAW
    varflow.save_case(path, result, path, overwrite_case=True)
    assert varflow.load_study(path).controls.present == pytest.approx(result.vector)
