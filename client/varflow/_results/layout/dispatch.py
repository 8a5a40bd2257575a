"""Economic and emission dispatch."""

from varflow._files.units import Units
from varflow._results.comparison import Front
from varflow._results.layout.blocks import Block, Headline, Table, figure, without_empty_columns
from varflow_api.dispatch import DispatchResult


def dispatch_blocks(result: DispatchResult, units: Units | None = None) -> list[Block]:
    totals = [["Cost, $/h", figure(result.cost)]]
    if result.emission:
        totals.append(["Emission, t/h", figure(result.emission, 6)])
    if result.weight < 1:
        totals.append([f"Objective at weight {result.weight:g}", figure(result.objective)])
    outputs = [
        [n, figure(mw), "", ""] for n, mw in zip(result.units, result.output_mw, strict=True)
    ]
    for row, unit in zip(outputs, units._definition.units if units else (), strict=False):
        row[2:] = f"{unit.pmin_mw:g}", f"{unit.pmax_mw:g}"
    return [
        Headline(
            f"The demand of {result.demand_mw:,.10g} MW is met, with every unit in range.", "good"
        ),
        Table(["", "Total"], [*totals, ["Losses, MW", figure(result.loss_mw)]]),
        without_empty_columns(Table(["Unit", "Output, MW", "Minimum", "Maximum"], outputs)),
    ]


def front_blocks(front: Front) -> list[Block]:
    rows = [
        [
            f"{point.weight:.4g}" + (" *" if beaten else ""),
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
