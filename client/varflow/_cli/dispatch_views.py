"""Economic and emission dispatch, laid out for an operator."""

from typing import Any

from varflow._cli.terminal import figure, say, show_table, warn
from varflow._cli.views import search_json, show_search
from varflow._comparison import Front
from varflow._units import Units, load_units
from varflow_api.dispatch import DispatchResult
from varflow_api.errors import InputError
from varflow_api.fleet import Fleet

_FLAGS = {"demand_mw": "--demand", "weight": "--weight", "emission_price": "--emission-price"}


def load(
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


def dispatch_json(result: DispatchResult) -> dict[str, Any]:
    return vars(result) | {"search": search_json(result.search)}


def front_json(front: Front) -> dict[str, Any]:
    marked = zip(front.points, front.dominated, strict=True)
    return {"points": [dispatch_json(point) | {"dominated": beaten} for point, beaten in marked]}


def show_dispatch(result: DispatchResult, units: Units) -> None:
    say(
        f"The demand of {result.demand_mw:,.10g} MW is met, with every unit in range.", "bold green"
    )
    totals = [["Cost, $/h", figure(result.cost)]]
    if result.emission:
        totals.append(["Emission, t/h", figure(result.emission, 6)])
    if result.weight < 1:
        totals.append([f"Objective at weight {result.weight:g}", figure(result.objective)])
    show_table(["", "Total"], [*totals, ["Losses, MW", figure(result.loss_mw)]])
    show_table(
        ["Unit", "Output, MW", "Minimum", "Maximum"],
        [
            [unit.name, figure(output), f"{unit.pmin_mw:g}", f"{unit.pmax_mw:g}"]
            for unit, output in zip(units._definition.units, result.output_mw, strict=True)
        ],
    )
    show_search(result.search, result.evaluations, result.seconds)


def show_front(front: Front) -> None:
    say(f"Cost against emission, at a demand of {front.points[0].demand_mw:,.10g} MW.", "bold")
    show_table(
        ["Weight", "Cost, $/h", "Emission, t/h", "Losses, MW"],
        [
            [
                f"{point.weight:.4g}" + " *" * beaten,
                figure(point.cost),
                figure(point.emission, 6),
                figure(point.loss_mw),
            ]
            for point, beaten in zip(front.points, front.dominated, strict=True)
        ],
    )
    if any(front.dominated):
        say("* Another row is both cheaper and cleaner. More --trials should mend that.")
