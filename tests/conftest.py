"""One evaluator and one optimizer, as real processes, for every test that leaves them unharmed."""

import os

import pytest
from hypothesis import HealthCheck, Phase, settings
from support.processes import Service

import varflow
from varflow_runtime.loading import loading

# The tests start hundreds of processes, which would each compile the source again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# As the command line sets them. These have no effect once the libraries are loaded.
os.environ |= {"GRPC_VERBOSITY": "NONE", "OPENBLAS_NUM_THREADS": "1"}
# A warning from our own code is an error in the services and commands too.
os.environ["PYTHONWARNINGS"] = "error::RuntimeWarning"

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    phases=[Phase.explicit, Phase.generate],  # Shrinking a failed job takes many minutes.
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    with loading():
        return (yield)


@pytest.fixture(scope="session")
def evaluator():
    with Service("powerflow", "--threads", 2) as service:
        yield service


@pytest.fixture(scope="session")
def optimizer(evaluator):
    with Service("optimizer", "--evaluators", evaluator.address) as service:
        yield service


@pytest.fixture(scope="session")
def client(evaluator, optimizer):
    with varflow.connect(optimizer=optimizer.address, powerflow=evaluator.address) as connected:
        yield connected
