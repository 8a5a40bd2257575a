import json
from pathlib import Path

import pytest

DATA = Path(__file__).parent / "data"


@pytest.fixture(params=sorted(path.stem for path in DATA.glob("*.json")))
def release(request):
    """The path, without its extension, of what `support.surface` recorded of a release."""
    return DATA / request.param


@pytest.fixture
def pinned(release):
    return json.loads(release.with_suffix(".json").read_text())
