"""The corrective moves that a job has found so far.

A search treats each outage with its card as one fixed contingency, whose limits are then smooth in
the preventive moves. Cards change only when a whole sweep finds one wanting, or between searches.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from varflow_api.cards import Card, CardRequest, CardSearch
from varflow_api.sweep import Sweep, join_sweeps
from varflow_model.arrays import Floats, Ints
from varflow_model.limits import LIMIT_TOLERANCE_PU
from varflow_runtime.evaluators import Evaluators
from varflow_runtime.interruption import Interrupted
from varflow_runtime.study_handle import StudyHandle

_OUTAGES_PER_CALL = 8
"""Finding a card takes about a hundred power flows, and a stop loses the calls that are open."""


class Cards:
    def __init__(self, evaluators: Evaluators, study: Callable[[], StudyHandle]) -> None:
        self._evaluators, self._study = evaluators, study
        self._known: dict[int, Card] = {}

    def as_given(self, outages: Ints | None = None) -> CardRequest:
        chosen = self._known if outages is None else self._known.keys() & set(outages.tolist())
        return CardRequest(tuple(self._known[n] for n in sorted(chosen)), CardSearch.AS_GIVEN)

    def improve(self, vector: Floats, outages: Ints, search: CardSearch) -> Ints:
        """Look for better cards at these settings. Returns the outages that got one."""
        found = self._search(vector, outages, CardRequest(self.as_given(outages).given, search))
        new = {
            card.outage: card
            for card in (found.cards if found else ())
            if card.outage not in self._known or self._known[card.outage].settings != card.settings
        }
        self._known |= new
        return np.array(sorted(new), np.int64)

    def fewest(self, vector: Floats, sweep: Sweep, ceiling_pu: Floats) -> Sweep:
        """A whole sweep, without the moves that neither secure an outage nor keep it from harm.

        `ceiling_pu` is by outage, with a second row for the neighbours if there is a scope.
        """
        outages = np.array(list(sweep.card_of), np.int64)
        is_secure = sweep.worst_pu[outages] <= LIMIT_TOLERANCE_PU
        pruned = sweep
        for chosen, request in (
            (outages[is_secure], CardRequest(sweep.cards, CardSearch.WHERE_NEEDED)),
            (outages[~is_secure], CardRequest((), CardSearch.AS_GIVEN)),
        ):
            pruned = pruned.replacing(self._search(vector, chosen, request))
        allowed = np.where(sweep.worst_pu > LIMIT_TOLERANCE_PU, ceiling_pu[0], 0.0)
        is_worse = pruned.worst_pu > allowed + LIMIT_TOLERANCE_PU / 2
        if len(sweep.neighbour_pu):
            is_worse |= pruned.neighbour_pu > ceiling_pu[1] + LIMIT_TOLERANCE_PU / 2
        needed = outages[is_worse[outages]]
        restored = self._search(vector, needed, CardRequest(sweep.cards, CardSearch.AS_GIVEN))
        if len(needed) > (len(restored.outages) if restored else 0):
            return sweep
        return pruned.replacing(restored)

    def _search(self, vector: Floats, outages: Ints, request: CardRequest) -> Sweep | None:
        """Of as many outages as there is time for."""
        parts: dict[int, Sweep] = {}

        def solve(first: int) -> None:
            part = outages[first : first + _OUTAGES_PER_CALL]
            parts[first] = self._evaluators.sweep(self._study(), vector, part, cards=request)

        with suppress(Interrupted):
            firsts = range(0, len(outages), _OUTAGES_PER_CALL)
            self._evaluators.together([partial(solve, first) for first in firsts])
        return join_sweeps([parts[first] for first in sorted(parts)]) if parts else None
