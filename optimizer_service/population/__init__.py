"""The population methods, by name."""

from pkgutil import resolve_name

from optimizer_service.population.base import Method
from varflow_model.errors import InputError


def _load(place: str) -> type[Method]:
    method: type[Method] = resolve_name(f"{__name__}.{place}")
    return method


METHODS = {
    "pso": _load("pso:Pso"),
    "cpso": _load("cpso:Cpso"),
    "icpso": _load("icpso:Icpso"),
    "psogsa": _load("psogsa:Psogsa"),
    "cpsogsa": _load("cpsogsa:Cpsogsa"),
    "pcoa": _load("pcoa:Pcoa"),
    "pcoa-outlook": _load("pcoa_outlook:PcoaOutlook"),
    "grade": _load("grade:Grade"),
    "firefly": _load("firefly:Firefly"),
    "msa": _load("msa:Msa"),
}


def builtin_method(name: str) -> type[Method]:
    """The class of one of the population methods, to run in your own process or to subclass."""
    if name not in METHODS:
        choices = ", ".join(METHODS)
        raise InputError("name", f"there is no population method {name!r}; choose from {choices}")
    return METHODS[name]
