"""A proven lower bound on the losses, as `v1/bound.proto` defines it."""

from dataclasses import dataclass

from varflow_api.display import Displayed


@dataclass(frozen=True)
class Bound(Displayed):
    """No settings within the limits lose less than `loss_mw`, or there are none: `infeasible`.

    If neither is proven, `reason` says why. `gap_mw` is the most that could still be saved.
    """

    loss_mw: float | None = None
    infeasible: bool = False
    reason: str = ""
    left_out: tuple[str, ...] = ()
    reference_loss_mw: float | None = None
    held_loss_mw: float | None = None
    gap_mw: float | None = None
    relaxations: int = 0
    seconds: float = 0.0
    cut_short: bool = False
