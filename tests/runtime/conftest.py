import pytest
from support.jobs import SPLIT, bits, ended


@pytest.fixture(scope="session")
def undisturbed(client):
    return bits(ended(client, client.submit("ieee118", **SPLIT).job_id))
