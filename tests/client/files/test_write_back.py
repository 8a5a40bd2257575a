"""Results written into the user's own file, and solved there by Open Load Flow."""

import sys
import zipfile
from pathlib import Path

import pypowsybl
import pytest
from support import powsybl
from support.processes import run_cli
from support.samples import XIIDM

import varflow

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
def test_the_latest_iidm_reads_as_an_earlier_one(form, tmp_path, monkeypatch, refusal):
    earlier, latest = DATA / "even_rho_steps.xiidm", tmp_path / f"grid.{form.lower()}"
    pypowsybl.network.load(str(earlier)).save(str(latest), form)
    assert varflow.load_study(latest).export() == varflow.load_study(earlier).export()
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    assert "save it as 1.17, or install a pypowsybl" in refusal(latest)


@pytest.mark.parametrize("seed", range(2))
def test_the_latest_xiidm_takes_the_result(client, tmp_path, seed):
    network = pypowsybl.network.load_from_string("grid.xiidm", powsybl.random_grid(seed))
    network.save(str(path := tmp_path / "grid.xiidm"))
    study = varflow.load_study(path, q_limits=True)
    varflow.save_case(study, result := client.optimize(study), out := tmp_path / "new.xiidm")
    assert varflow.load_study(out).controls.present == pytest.approx(result.vector)
    assert powsybl.solve(out, True).loss_mw == pytest.approx(result.loss_mw, rel=1e-4)
