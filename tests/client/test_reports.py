import html.parser
import subprocess

import numpy as np
import pytest
from support.processes import VARFLOW, run_cli
from support.reports import HOSTILE, every_kind, hostile_study

import varflow


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, data):
        self.texts.append(data.strip())


@pytest.fixture(scope="module")
def results(client, tmp_path_factory):
    return every_kind(client, tmp_path_factory.mktemp("inputs"))


@pytest.mark.parametrize(
    ("kind", "charts", "words"),
    [
        ("optimize", ["voltages", "generator_q", "convergence"], "All limits hold"),
        ("powerflow", ["voltages", "generator_q"], "Solved, with losses of 13.3933 MW."),
        ("unsolved", [], "did not solve"),
        (
            "contingencies",
            ["outages", "voltages", "generator_q"],
            "1 has no solution and 9 violate a limit",
        ),
        ("loadability", ["pv_curves"], "Margin: 792.605"),
        ("dispatch", ["outputs", "convergence"], "The demand of 150 MW is met"),
        ("front", ["front"], "Cost against emission"),
        ("compare", ["trials", "convergence"], "ranks first"),
    ],
)
def test_each_page_opens_with_its_verdict_and_stands_alone(results, tmp_path, kind, charts, words):
    varflow.save_report(*results[kind], tmp_path / "out.html")
    page = Page(tmp_path / "out.html")
    assert words in (tmp_path / "out.html").read_text().split("<h1")[1].split("</h1>")[0]
    assert list(varflow.plots(*results[kind])) == charts
    assert page.tags.count("svg") == len(charts)
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert not {"script", "img"} & set(page.tags)


def test_users_names_stay_text(results, tmp_path):
    varflow.save_report(*results["dispatch"], tmp_path / "units.html")
    assert Page(tmp_path / "units.html").texts.count(HOSTILE) == 2  # In the table and the chart.
    varflow.save_report(*results["optimize"], tmp_path / "grid.html")
    assert f"Reactive dispatch of {HOSTILE}.toml" in Page(tmp_path / "grid.html").texts


def test_plots_show_the_results_own_numbers(results):
    study, result = results["optimize"]
    before, after, *limits = varflow.plots(study, result)["voltages"].axes[0].lines
    assert (before.get_ydata() == result.before.buses["vm_pu"]).all()
    assert (after.get_ydata() == result.after.buses["vm_pu"]).all()
    assert [line.get_ydata()[0] for line in limits] == [0.95, 1.1]


def test_tables_are_columns_of_equal_length(client, results):
    study, result = results["optimize"]
    batch = client.evaluate(study, [result.vector, result.vector * 0.1])
    for outcome in [batch, *(outcome for _, outcome in results.values())]:
        for columns in varflow.tables(outcome).values():
            assert len({len(column) for column in columns.values()}) == 1
    assert varflow.tables(batch)["rows"]["status"] == ["converged", "diverged"]
    assert varflow.tables(result)["violations_before"]["kind"] == ["generator_q"]


def test_moves_read_back_to_the_bit(results, tmp_path):
    _, result = results["optimize"]
    varflow.save_moves(result, tmp_path / "moves.csv")
    moves = np.genfromtxt(
        tmp_path / "moves.csv", None, delimiter=",", names=True, usecols=range(3), encoding="utf-8"
    )
    written = moves[["name", "before", "after"]].tolist()
    assert sorted(written) == sorted((s.name, s.before, s.after) for s in result.controls)


def test_a_result_of_another_study_is_refused(results, tmp_path):
    with pytest.raises(varflow.InputError, match="is not a result of 'ieee30'"):
        varflow.save_report("ieee30", results["optimize"][1], tmp_path / "a")


def test_commands_write_reports_and_reopen_results(evaluator, optimizer, tmp_path):
    study = hostile_study(tmp_path)
    files = "--report", "first.html", "--save-result", "kept.json"
    for command, server in [
        (["optimize", study, "--save-moves", "moves.csv"], optimizer),
        (["contingencies", study, "--result", "best.json"], evaluator),
        (["loadability", study], evaluator),
        (["dispatch", "ceed30", "--method", "pso", "--iterations", 20], optimizer),
        (["compare", study, "--methods", "pso", "--max-evaluations", 2000], optimizer),
    ]:
        run_cli(*command, *files, "--server", server.address, cwd=tmp_path)
        assert "svg" in Page(tmp_path / "first.html").tags
        if command[0] == "optimize":
            (tmp_path / "kept.json").rename(tmp_path / "best.json")
            assert "Loadability" in Page(tmp_path / "first.html").texts
    run_cli("report", "kept.json", "again.html", cwd=tmp_path)
    assert (tmp_path / "again.html").read_text() == (tmp_path / "first.html").read_text()
    assert (tmp_path / "moves.csv").read_text().startswith("name,before,after,unit,id,")


@pytest.mark.parametrize(
    "flags", [["--save-result", "./grid.json"], ["--report", "a", "--save-result", "a"]]
)
def test_no_output_overwrites_an_input_or_another_output(tmp_path, flags):
    (tmp_path / "grid.json").write_text("precious")
    refused = run_cli("powerflow", "grid.json", *flags, cwd=tmp_path, status=2)
    assert "would overwrite" in refused.stderr
    assert (tmp_path / "grid.json").read_text() == "precious"


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_files_are_written_even_if_nobody_reads_the_output(evaluator, tmp_path, flags):
    command = [*VARFLOW, "powerflow", "ieee14", *flags, "--server", evaluator.address]
    command += ["--save-result", tmp_path / "kept.json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert process.returncode == 0
    assert varflow.load_result(tmp_path / "kept.json").result.converged
