"""Generating units, as the commands that take them read them."""

from varflow._cli.terminal import warn
from varflow._files.units import Units, load_units
from varflow_model.errors import InputError
from varflow_model.fleet import Fleet

_FLAGS = {"demand_mw": "--demand", "weight": "--weight", "emission_price": "--emission-price"}


def read_units(
    source: str, demand_mw: float | None, weight: float | None, emission_price: float | None
) -> Units:
    """Units ready to dispatch, with faults in the arguments named by their flags."""
    try:
        units = load_units(
            source, demand_mw=demand_mw, weight=weight, emission_price=emission_price
        )
        warn(units.warnings)
        Fleet(units._definition).checked_demand_mw()
    except InputError as error:
        raise error.renamed(lambda field: _FLAGS.get(field, field)) from None
    return units
