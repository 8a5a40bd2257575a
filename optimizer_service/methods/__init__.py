"""The population methods, by name."""

from pkgutil import resolve_name

from optimizer_service.methods.base import Method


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
