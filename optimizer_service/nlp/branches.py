"""The branches' part of the NLP: their flows, their losses and their overloads."""

from collections.abc import Iterator, Sequence

import numpy as np

from optimizer_service.nlp import formulas
from optimizer_service.nlp.piecewise import add_piecewise_linear
from optimizer_service.nlp.program import Formula, Program
from varflow_model.admittance_curves import AdmittanceCurve
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.branch import BranchModel

_SERIES_ALONE, _ALL_ADMITTANCES = 2, 6
"""How many of `formulas.branch_constants` are variables, for a branch that follows its tap."""


class Branches:
    """Arrays are by energised branch. One with a curve has variables for its admittances."""

    def __init__(
        self,
        program: Program,
        variables: list[Ints],
        model: BranchModel,
        curves: Sequence[AdmittanceCurve | None],
    ) -> None:
        """`variables` are those of `formulas.branch_flows`, as far as the tap."""
        self._program, self._variables = program, variables
        self._constants = formulas.branch_constants(model)
        self._varying = np.array(list(map(_varying_arguments, curves)), np.int64)
        self._admittances = np.full((_ALL_ADMITTANCES, len(curves)), -1)
        self._follow_taps(curves)

    def add_flows(self, balances: Sequence[Ints]) -> None:
        self._add(formulas.branch_flows, np.arange(len(self._varying)), [], balances)

    def add_losses(self, weights: Floats) -> None:
        branches = np.flatnonzero(weights)
        for _, variables, constants in self._arguments(branches, [weights[branches]]):
            self._program.add_cost(formulas.weighted_loss, variables, constants)

    def add_overloads(
        self, rating: Floats, by_current: Bools, weights: Floats, limits: Sequence[Ints]
    ) -> None:
        """`limits` has, for each end, a constraint for each branch with a finite rating."""
        rated = np.flatnonzero(np.isfinite(rating))
        for formula, among, more in (
            (formulas.power_overloads, ~by_current[rated], [rating]),
            (formulas.current_overloads, by_current[rated], [rating, *weights]),
        ):
            own = rated[among]
            self._add(formula, own, [each[own] for each in more], [each[among] for each in limits])

    def add_reactive_flows(self, branches: Ints, weights: Floats, constraints: Ints) -> None:
        """Add to each constraint its branch's Q, with a row of weights for each end."""
        self._add(formulas.weighted_q, branches, list(weights), [constraints])

    def _add(
        self, formula: Formula, branches: Ints, more: list[Floats], constraints: Sequence[Ints]
    ) -> None:
        for chosen, variables, constants in self._arguments(branches, more):
            self._program.add(formula, variables, constants, [e[chosen] for e in constraints])

    def _arguments(
        self, branches: Ints, more: list[Floats]
    ) -> Iterator[tuple[Bools, list[Ints], list[Floats]]]:
        """For each sort of branch among these. `more` has further constants for each."""
        for count in 0, _SERIES_ALONE, _ALL_ADMITTANCES:
            own = branches[chosen := self._varying[branches] == count]
            variables = [each[own] for each in (*self._variables, *self._admittances[:count])]
            constants = [each[own] for each in self._constants[count:]]
            yield chosen, variables, constants + [each[chosen] for each in more]

    def _follow_taps(self, curves: Sequence[AdmittanceCurve | None]) -> None:
        for argument, present in enumerate(self._constants[:_ALL_ADMITTANCES]):
            chosen = np.flatnonzero(self._varying > argument)
            own = [curve for b in chosen.tolist() if (curve := curves[b])]
            part, is_imaginary = divmod(argument, 2)
            changes = (curve.changes[:, part] for curve in own)
            values = [
                start + (change.imag if is_imaginary else change.real)
                for start, change in zip(present[chosen], changes, strict=True)
            ]
            self._admittances[argument, chosen] = add_piecewise_linear(
                self._program, self._variables[-1][chosen], [c.settings for c in own], values
            )


def _varying_arguments(curve: AdmittanceCurve | None) -> int:
    if curve is None:
        return 0
    return _ALL_ADMITTANCES if curve.changes[:, 1:].any() else _SERIES_ALONE
