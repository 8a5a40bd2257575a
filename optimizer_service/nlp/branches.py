"""The branches' part of the NLP: their flows, their losses and their overloads."""

from collections.abc import Iterator, Sequence

import numpy as np

from optimizer_service.nlp import formulas
from optimizer_service.nlp.program import Program
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.branch import BranchModel
from varflow_model.tap_impedances import SeriesCurve


class Branches:
    """Arrays are by energised branch. One with a curve has variables for its series admittance."""

    def __init__(
        self,
        program: Program,
        variables: list[Ints],
        model: BranchModel,
        curves: Sequence[SeriesCurve | None],
    ) -> None:
        """`variables` are those of `formulas.branch_flows`, as far as the tap."""
        self._program, self._variables = program, variables
        self._constants = formulas.branch_constants(model)
        self._varies = np.array([curve is not None for curve in curves], np.bool_)
        self._series = np.full((2, len(curves)), -1)
        if own := [curve for curve in curves if curve is not None]:
            self._follow_taps(own, model.series[self._varies])

    def add_flows(self, balances: Sequence[Ints]) -> None:
        for chosen, variables, constants in self._arguments(np.ones_like(self._varies)):
            targets = [each[chosen] for each in balances]
            self._program.add(formulas.branch_flows, variables, constants, targets)

    def add_losses(self, weight: float) -> None:
        weights = np.full(len(self._varies), weight)
        for _, variables, constants in self._arguments(weights > -np.inf, weights):
            self._program.add_cost(formulas.weighted_loss, variables, constants)

    def add_overloads(
        self, rating: Floats, by_current: Bools, weights: Floats, limits: Sequence[Ints]
    ) -> None:
        """`limits` has, for each end, a constraint for each branch with a finite rating."""
        rated = np.isfinite(rating)
        for formula, among, more in (
            (formulas.power_overloads, rated & ~by_current, [rating]),
            (formulas.current_overloads, rated & by_current, [rating, *weights]),
        ):
            for chosen, variables, constants in self._arguments(among, *more):
                self._program.add(formula, variables, constants, [e[chosen[rated]] for e in limits])

    def _arguments(
        self, among: Bools, *more: Floats
    ) -> Iterator[tuple[Bools, list[Ints], list[Floats]]]:
        for chosen, count in (among & ~self._varies, 0), (among & self._varies, 2):
            variables = [each[chosen] for each in (*self._variables, *self._series[:count])]
            yield chosen, variables, [each[chosen] for each in (*self._constants[count:], *more)]

    def _follow_taps(self, curves: list[SeriesCurve], present: np.ndarray) -> None:
        """A piecewise-linear curve is its first value plus a hinge at each position."""
        program, first = self._program, present + [curve.changes[0] for curve in curves]
        owner = np.repeat(np.arange(len(curves)), [len(curve.ratios) for curve in curves])
        equations = []
        for row, part in enumerate((np.real, np.imag)):
            self._series[row, self._varies] = variables = program.variables(part(present))
            equations.append(program.constraints(part(first), part(first)))
            program.add_linear(equations[-1], variables, 1.0)
        bends = np.concatenate([np.diff(curve.slopes, prepend=0) for curve in curves])
        constants = [np.concatenate([curve.ratios for curve in curves]), bends.real, bends.imag]
        taps = self._variables[-1][self._varies][owner]
        program.add(formulas.hinge, [taps], constants, [each[owner] for each in equations])
