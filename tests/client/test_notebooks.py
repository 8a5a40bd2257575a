"""Results in a notebook, and the example notebook in a real kernel."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from support.reports import every_kind

import varflow

NOTEBOOK = Path(__file__).parents[2] / "examples" / "own_method.ipynb"


def test_everything_shows_as_html_with_its_text_escaped(client, tmp_path):
    kinds = every_kind(client, tmp_path)
    study, heavy = kinds["optimize"][0], kinds["unsolved"][0]
    others = [
        client.evaluate(study),
        client.evaluate(heavy),
        client.loadability(heavy),
        client.bound(study, max_relaxations=1),
        client.schedule(study, {"time": ["07:00", "08:00"], "load_scale": [1, 0.9]}),
        client.submit(study, label="<img src=x>"),
    ]
    for each in [*others, *(each for pair in kinds.values() for each in pair)]:
        assert "<h4" in (page := each._repr_html_())
        assert "<img" not in page
    assert "&lt;img src=x&gt;" in study._repr_html_()
    assert "and 47 more." in varflow.load_study("ieee118")._repr_html_()


def test_a_bar_is_not_drawn_where_there_is_no_terminal(client, capsys):
    assert len(client.evaluate("ieee14", progress=True)) == 1
    assert client.optimize("ieee14", progress=True).feasible
    assert capsys.readouterr() == ("", "")


@pytest.mark.system
def test_the_example_notebook(tmp_path, monkeypatch):
    for variable in "IPYTHONDIR", "JUPYTER_RUNTIME_DIR":
        monkeypatch.setenv(variable, str(tmp_path))
    notebook = nbformat.read(NOTEBOOK, 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", ())]
    html = "".join(data.get("text/html", "") for data in shown)
    for expected in (
        '<progress value="1.000">',
        "All limits hold",
        "<td>HillClimb</td>",
        "<img alt=",
    ):
        assert expected in html
    assert any("image/png" in data for data in shown)
    assert "CMA-ES" in (tmp_path / "methods.html").read_text()
