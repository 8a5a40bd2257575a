"""The search methods, by name."""

from optimizer_service.methods.base import Method
from optimizer_service.methods.cpso import Cpso
from optimizer_service.methods.pso import Pso

METHODS: dict[str, type[Method]] = {
    "pso": Pso,
    "cpso": Cpso,
}
DEFAULT_METHOD = "cpso"
