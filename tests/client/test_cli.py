import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from pypower import idx_bus
from support import oracle
from support.processes import VARFLOW, run_cli, run_json
from support.studies import bundled

needs_proc = pytest.mark.skipif(sys.platform != "linux", reason="finds children through /proc")


def children(pid):
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        try:
            if int(stat.read_text().rpartition(")")[2].split()[1]) == pid:
                found.append(int(stat.parent.name))
        except OSError:
            continue
    return found


def running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def endless_search():
    flags = ["--method", "cpso", "--iterations", "1000000", "--json"]
    process = subprocess.Popen(
        [*VARFLOW, "optimize", "ieee14", *flags],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    assert "searching" in process.stderr.readline()
    return process


def test_optimize_with_embedded_services(tmp_path):
    result = run_json("optimize", "ieee30", "--seed", 1, "--save-case", "best.m", cwd=tmp_path)
    assert result.keys() >= {"objective", "evaluations", "seconds"}
    assert (result["feasible"], result["violations"]) == (True, [])
    assert {key: result["controls"][0][key] for key in ("name", "before", "after")} == {
        "name": "voltage:1",
        "before": 1.06,
        "after": pytest.approx(1.1),
    }
    assert [v["element"] for v in result["before"]["violations"]] == ["1", "2"]
    solved = oracle.solve(oracle.read_m(tmp_path / "best.m"))
    assert oracle.loss_mw(solved) == pytest.approx(result["loss_mw"], abs=1e-5)


def test_the_operators_table(optimizer):
    text = run_cli("optimize", "ieee14", "--server", optimizer.address).stdout
    lines = [" ".join(line.split()) for line in text.splitlines()]
    assert lines[0] == "All limits hold at the new settings."
    for part in ["Losses, MW 13.3933 12.3", "tap:4-7 0.9780 1.01", "generator Q at bus 1 MVAr"]:
        assert any(part in line for line in lines), text


def test_outside_limits_is_status_3(optimizer, tmp_path):
    study = tmp_path / "tight.toml"
    study.write_text('case = "ieee14"\n[controls.voltages]\n[limits]\nload_voltage = [1.2, 1.3]\n')
    result = run_json("optimize", study, "--server", optimizer.address, status=3)
    assert not result["feasible"]
    assert result["violations"][0]["limit"] == 1.2


def test_an_overload_that_no_setting_mends_comes_with_advice(optimizer):
    done = run_cli(
        "optimize", oracle.matpower_path("case30"), "--server", optimizer.address, status=3
    )
    assert "1 inherited violation remains, no larger than now." in done.stdout
    assert re.search(r"flow on branch 6-8 .* MVAr", done.stdout)


def test_powerflow(evaluator):
    solution = run_json("powerflow", oracle.matpower_path("case9"), "--server", evaluator.address)
    solved = oracle.solve(oracle.matpower_case("case9"))
    assert solution["converged"]
    assert solution["loss_mw"] == pytest.approx(4.6410215)
    for key, column in {"bus": idx_bus.BUS_I, "vm_pu": idx_bus.VM, "va_deg": idx_bus.VA}.items():
        assert [bus[key] for bus in solution["buses"]] == pytest.approx(solved["bus"][:, column])
    assert "17.5569 MW" in run_cli("powerflow", "ieee30", "--server", evaluator.address).stdout


def test_an_unsolved_power_flow_is_status_3(evaluator, tmp_path):
    study = tmp_path / "heavy.toml"
    study.write_text('case = "ieee14"\nload_scale = 10\n')
    solution = run_json("powerflow", study, "--server", evaluator.address, status=3)
    assert (solution["converged"], solution["loss_mw"], solution["buses"]) == (False, None, [])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["optimize", "ieee31"], "ieee30"),
        (["optimize", "[red]\x1b.m"], r"[red]\x1b.m"),
        (["optimize", "ieee14", "--save-case", "no/such.m"], "'no' does not exist"),
        (["optimize", "ieee14", "--server", "nowhere"], "is not HOST:PORT"),
    ],
)
def test_bad_input_is_one_message_and_status_2(arguments, message):
    done = run_cli(*arguments, status=2)
    assert message in done.stderr
    assert (done.stdout, done.stderr.count("Error:")) == ("", 1)


def test_an_unreachable_server_is_one_message_and_status_1():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        done = run_cli("optimize", "ieee14", "--server", address, status=1)
    assert done.stderr.startswith(f"Error: cannot reach the optimizer at {address}")
    assert done.stderr.count("\n") == 1


@needs_proc
def test_ctrl_c_shows_the_best_so_far_and_leaves_nothing_running():
    with endless_search() as process:
        services = children(process.pid)
        time.sleep(0.5)
        os.killpg(process.pid, signal.SIGINT)  # As a terminal sends it.
        output, errors = process.communicate(timeout=60)
    result = json.loads(output)
    assert (result["search"]["stop_reason"], errors) == ("cancelled", "")
    assert result["loss_mw"] > 0
    assert process.returncode == (0 if result["feasible"] else 3)
    assert len(services) == 2
    assert not any(map(running, services))


@needs_proc
def test_embedded_services_do_not_outlive_a_killed_client():
    with endless_search() as process:
        services = children(process.pid)
        process.kill()
    deadline = time.monotonic() + 30
    while any(map(running, services)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert len(services) == 2
    assert not any(map(running, services))


def test_help_loads_no_heavy_library():
    code = "import sys, varflow._cli; print(*{'numpy', 'grpc', 'rich'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_what_auto_finds_is_in_the_table_and_the_json(optimizer, tmp_path):
    study, flags = tmp_path / "study.toml", ["--server", optimizer.address, "--set", "effort=0.01"]
    outages = '[security]\noutages = ["1-2", "9-10"]'
    study.write_text(bundled("ieee30", stepped=True, limits="max_moves = 4", rest=outages))
    result = run_json("optimize", study, *flags, status=3)
    assert result["continuous"]["loss_mw"] == pytest.approx(result["loss_mw"], abs=0.01)
    assert result["trade_off"][-1]["loss_mw"] == result["loss_mw"]
    assert result["security"]["set_aside"] == ["1-2"]
    text = run_cli("optimize", study, *flags, status=3).stdout
    for words in (
        "1 has no solution (1 before) and 0 violate a limit (0 before)",
        "Saved, MW",
        "Price of security",
    ):
        assert words in text

    study.write_text(bundled("ieee30", top="load_scale = 1.5"))
    text = run_cli("optimize", study, *flags, status=3).stdout
    assert "MVAr more, placed as below" in text
    assert "infeasible" not in text


def test_a_large_study_fits_one_screen_and_says_how_to_see_the_rest(optimizer):
    command = "optimize", oracle.matpower_path("case300"), "--server", optimizer.address
    lines = run_cli(*command).stdout.splitlines()
    assert lines[0] == "All limits hold at the new settings."
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 100
    assert "add --all" in lines[-1]

    text = run_cli(*command, "--all").stdout
    listed = set(re.findall(r"(?m)^[\d to]+((?:voltage|tap|shunt):\S+)", text))
    assert f"Controls moved: {len(listed)} of 145." in text
    assert len(listed) < 145


def test_a_summary_gives_the_spread_of_several_trials(optimizer):
    flags = "--method", "pso", "--trials", 3, "--max-evaluations", 300, "--brief"
    said = run_cli("optimize", "ieee14", *flags, "--server", optimizer.address).stdout
    assert re.search(r"3 of 3 trials ended within limits: best 12\.\d+, mean 12\.\d+", said)
