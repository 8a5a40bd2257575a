"""Economic and emission dispatch."""

from varflow._files.units import Units
from varflow._results.comparison import Front
from varflow._results.layout.blocks import Block, Headline, Table, figure
from varflow_api.dispatch import DispatchResult


def dispatch_blocks(result: DispatchResult, units: Units) -> list[Block]:
    totals = [["Cost, $/h", figure(result.cost)]]
    if result.emission:
        totals.append(["Emission, t/h", figure(result.emission, 6)])
    if result.weight < 1:
        totals.append([f"Objective at weight {result.weight:g}", figure(result.objective)])
    outputs = [
        [unit.name, figure(output), f"{unit.pmin_mw:g}", f"{unit.pmax_mw:g}"]
        for unit, output in zip(units._definition.units, result.output_mw, strict=True)
    ]
    return [
        Headline(
            f"The demand of {result.demand_mw:,.10g} MW is met, with every unit in range.", "good"
        ),
        Table(["", "Total"], [*totals, ["Losses, MW", figure(result.loss_mw)]]),
        Table(["Unit", "Output, MW", "Minimum", "Maximum"], outputs),
    ]


def front_blocks(front: Front) -> list[Block]:
    rows = [
        [
            f"{point.weight:.4g}" + " *" * beaten,
            figure(point.cost),
            figure(point.emission, 6),
            figure(point.loss_mw),
        ]
        for point, beaten in zip(front.points, front.dominated, strict=True)
    ]
    blocks: list[Block] = [
        Headline(f"Cost against emission, at a demand of {front.points[0].demand_mw:,.10g} MW."),
        Table(["Weight", "Cost, $/h", "Emission, t/h", "Losses, MW"], rows),
    ]
    if any(front.dominated):
        blocks.append("* Another row is both cheaper and cleaner. More --trials should mend that.")
    return blocks
