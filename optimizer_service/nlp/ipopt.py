"""A wrapper of Ipopt that prints nothing and can be stopped between iterations.

CasADi releases the GIL while it solves, and Ipopt takes a lock round each call of MUMPS, so jobs
can solve side by side.
"""

import os
from collections.abc import Callable
from typing import Any

import casadi

ca: Any = casadi

# Read when Ipopt loads. With more threads, sums would depend on the machine's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.option_file_name": "",
    "ipopt.bound_relax_factor": 0.0,
}


class _IterationCallback(ca.Callback):  # type: ignore[misc]
    """Asked after each iteration whether to stop."""

    def __init__(self, should_stop: Callable[[], object]) -> None:
        super().__init__()
        self._should_stop = should_stop
        self.construct("watch", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, index: int) -> Any:
        return ca.Sparsity(0, 0)

    def eval(self, arguments: Any) -> list[int]:
        return [int(bool(self._should_stop()))]


class Ipopt:
    def __init__(
        self, problem: dict[str, Any], options: dict[str, Any], should_stop: Callable[[], object]
    ) -> None:
        self._callback = _IterationCallback(should_stop)  # CasADi does not keep it alive.
        options = _OPTIONS | options | {"iteration_callback": self._callback}
        self.iterations = 0
        """Of the last solve."""
        self._solver = ca.nlpsol("auto", "ipopt", problem, options)

    def solve(self, **arguments: Any) -> tuple[dict[str, Any], bool]:
        """The last iterate, and whether it is an optimum."""
        answer = self._solver(**arguments)
        stats = self._solver.stats()
        self.iterations = int(stats.get("iter_count", 0))
        return {key: value.full().ravel() for key, value in answer.items()}, stats["success"]
