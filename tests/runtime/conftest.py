from contextlib import closing

import pytest
from support.jobs import SPLIT, bits, ended
from support.postgres import PostgresServer
from support.processes import Service


@pytest.fixture(scope="session")
def undisturbed(client):
    return bits(ended(client, client.submit("ieee118", **SPLIT).job_id))


@pytest.fixture(scope="session")
def postgres():
    with closing(PostgresServer()) as server:
        yield server


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.system)])
def database(request, tmp_path):
    """A value for --database. A test that takes it runs against both kinds."""
    if request.param == "sqlite":
        return tmp_path / "jobs.db"
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def start(evaluator):
    return lambda *flags, **options: Service(
        "optimizer", "--evaluators", evaluator.address, *flags, **options
    )
