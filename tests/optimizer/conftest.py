import pytest

import varflow


@pytest.fixture
def load(tmp_path):
    def load(text, case=None):
        (tmp_path / "study.toml").write_text(text)
        return varflow.load_study(tmp_path / "study.toml", case=case)

    return load
