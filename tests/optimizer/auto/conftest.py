import pytest

import varflow


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "study.toml").write_text(text)
        return varflow.load_study(tmp_path / "study.toml")

    return load
