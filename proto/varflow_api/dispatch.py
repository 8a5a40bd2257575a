"""The result of an economic and emission dispatch, as `v1/dispatch.proto` defines it."""

from dataclasses import dataclass

from varflow_api.display import Displayed
from varflow_api.search import SearchRecord
from varflow_model.arrays import Floats


@dataclass(frozen=True, eq=False, repr=False)
class DispatchResult(Displayed):
    """The best outputs found. They hold their limits and meet the demand and the losses."""

    units: tuple[str, ...]
    output_mw: Floats
    objective: float
    cost: float
    emission: float
    loss_mw: float
    demand_mw: float
    weight: float
    evaluations: int
    seconds: float
    search: SearchRecord

    def __repr__(self) -> str:
        return (
            f"<DispatchResult: {self.cost:.4f} $/h, {self.emission:.6f} t/h, "
            f"{len(self.units)} units>"
        )
