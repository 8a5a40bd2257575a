import json
from pathlib import Path

import pytest
from support import oracle
from support.reports import every_kind

import varflow
from varflow._results.plain import plain

VERSION_1 = Path(__file__).parent / "data" / "result-v1.json"


def test_every_kind_opens_whole(client, tmp_path):
    for study, result in every_kind(client, tmp_path).values():
        varflow.save_result(study, result, tmp_path / "kept.json")
        saved = varflow.load_result(tmp_path / "kept.json")
        assert (saved.version, saved.study.name) == (varflow.__version__, study.name)
        assert plain(saved.result) == plain(result)
        if isinstance(study, varflow.Study):
            assert saved.study.export() == study.export()
        else:
            assert plain(saved.study._definition) == plain(study._definition)


def test_the_saved_study_runs_again_and_saves_the_same_case(client, tmp_path):
    study = varflow.load_study(oracle.matpower_path("case9"))
    result = client.optimize(study, method="pso", seed=4, iterations=10)
    varflow.save_result(study, result, tmp_path / "kept.json")
    saved = varflow.load_result(tmp_path / "kept.json")
    options = saved.result.search.options
    again = client.optimize(saved.study, method=options.method, seed=options.seed, iterations=10)
    assert again.controls == result.controls
    texts = []
    for pair in (study, result), (saved.study, saved.result):
        varflow.save_case(*pair, tmp_path / "best.m")
        texts.append((tmp_path / "best.m").read_text())
    assert texts[0] == texts[1]
    assert "mpc.gencost" in texts[1]


def test_format_1_opens(client):
    saved = varflow.load_result(VERSION_1)
    options = saved.result.search.options
    assert (saved.version, options.method, options.seed) == ("0.1.0", "cpso", 7)
    assert saved.study.controls.names == ["voltage:1", "tap:2-3", "shunt:3"]
    solved = client.powerflow(saved.study, saved.result.vector)
    assert solved.loss_mw == pytest.approx(saved.result.loss_mw)
    assert saved.result.loss_mw < saved.result.before.loss_mw


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: c.update(format_version=2), "upgrade varflow"),
        (lambda c: c.pop("format"), "is not a saved result"),
        (lambda c: c.pop("result"), "is damaged"),
        (lambda c: c["result"].update(before=[]), "is damaged"),
        (lambda c: c["result"]["controls"].pop(), "is damaged"),
        (lambda c: c["problem"]["study"]["grid"].pop("buses"), "is damaged"),
    ],
)
def test_a_file_that_cannot_be_opened_says_why(tmp_path, spoil, message):
    spoil(content := json.loads(VERSION_1.read_text()))
    (tmp_path / "kept.json").write_text(json.dumps(content))
    with pytest.raises(varflow.InputError, match=f"kept.json: .*{message}"):
        varflow.load_result(tmp_path / "kept.json")
