"""One cycle's work on a snapshot: checking the standing advice, and searching for better."""

import dataclasses
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np

from varflow._advisor.advice import Advice
from varflow._advisor.judging import Check, Excess, excesses, harmed, notable
from varflow._advisor.memory import AdviserMemory
from varflow._advisor.snapshot import GridSnapshot, key_of
from varflow._client import Client
from varflow._client.requests import Options, make_request
from varflow._results.layout.moves import in_plan_order
from varflow_api.batch import own_losses
from varflow_api.codec import encode
from varflow_api.errors import ServiceError
from varflow_api.job import JobState
from varflow_api.search import Result
from varflow_api.solution import Solution
from varflow_model.errors import VarflowError

_NEARLY_AS_GOOD = 0.8
"""Standing advice is kept while it saves this share of what it did, or of what new advice would."""
_SIMILAR_LOSSES, _SEARCH_EVERY_S = 0.05, 1800.0
"""There is a search once the losses have changed by this share, and otherwise this often."""
_POLL_S = 0.02


class Superseded(Exception):
    """A newer snapshot has made the search useless."""


class Deliberation:
    """`present` is the snapshot as it is, under every outage."""

    def __init__(self, client: Client, snapshot: GridSnapshot, memory: AdviserMemory) -> None:
        self._client, self.snapshot, self._memory = client, snapshot, memory
        self._study = snapshot.study
        self.present = client.powerflow(self._study)
        self._excess_now = self._excesses(self.present)

    def check(self, advice: Advice, with_outages: bool = True) -> Check:
        study, vector = self._study, advice.vector(self.snapshot)
        if np.array_equal(vector, study.controls.present):
            return Check(self.present, self.present, (), True)
        solve = self._client.powerflow if with_outages else self._client._base_case
        after, allowed = solve(study, vector), self._memory.allowed_pu(self.snapshot, self.present)
        tolerance_pu = study.security.tolerance if study.security else 0.0
        for key, each in self._excess_now.items():
            if key.startswith("outage ") and not each.is_own:
                allowed[key] = each.size_pu + tolerance_pu
        harm = harmed(self._excess_now, self._excesses(after), allowed | advice.conceded_pu)
        return Check(self.present, after, harm, with_outages or not study.outages)

    def saved_mw(self) -> float:
        """By the accepted moves that have been made. It is 0 if that cannot be worked out."""
        vector = self._memory.without_made_moves(self.snapshot)
        if np.array_equal(vector, self._study.controls.present):
            return 0.0
        without = self._client._base_case(self._study, vector)
        return float(np.nan_to_num(own_losses(without) - own_losses(self.present)))

    def conclude(
        self, hold_s: float, time_limit_s: float, is_superseded: Callable[[], bool]
    ) -> tuple[Advice, Check]:
        self._time_limit_s, self._is_superseded = time_limit_s, is_superseded
        last, locked = self._memory.advice, self._memory.locked
        standing = last and last.on(self.snapshot)
        columns = {self.snapshot.column(key) for key in locked}
        if standing and any(self.snapshot.column(key_of(m)) in columns for m in standing.moves):
            standing = None
        old = self.check(standing) if standing else None
        if standing and old and self._holds(standing, old):
            return standing, old
        result = self._search_without_reversals(self._memory.held(self.snapshot, hold_s))
        advice = Advice((last.number if last else 0) + 1, tuple(in_plan_order(result)), result.plan)
        new = dataclasses.replace(self.check(advice), harm=())
        if standing and old and self._is_nearly_as_good(standing, old, advice, new):
            return self._found_now(standing, old), old
        allowed = self._memory.allowed_pu(self.snapshot, self.present)
        worse = {
            key: each.size_pu
            for key, each in self._excesses(new.after).items()
            if harmed(self._excess_now, {key: each}, allowed)
        }
        return dataclasses.replace(self._found_now(advice, new), conceded_pu=worse), new

    def _excesses(self, solution: Solution) -> dict[str, Excess]:
        return excesses(solution, self._study.grid.base_mva)

    def _holds(self, advice: Advice, check: Check) -> bool:
        """It is safe, and nothing suggests that a search would do much better."""
        if check.harm or not notable(self._excesses(check.after)) <= set(advice.left):
            return False
        if advice.moves and advice.decision == "accepted":  # They are being made.
            return check.saving_mw > min(0.0, 2 * advice.saving_mw) or advice.is_begun
        is_similar = (
            abs(own_losses(check.after) - advice.loss_mw) <= _SIMILAR_LOSSES * advice.loss_mw
        )
        is_recent = abs(self.snapshot.time_s - advice.found_s) < _SEARCH_EVERY_S
        saves = check.saving_mw >= advice.saving_mw - (1 - _NEARLY_AS_GOOD) * abs(advice.saving_mw)
        return is_similar and is_recent and saves and not advice.is_begun

    def _is_nearly_as_good(self, standing: Advice, old: Check, advice: Advice, new: Check) -> bool:
        if not (standing.moves and advice.moves):
            return not (standing.moves or advice.moves or standing.is_begun)
        corrects_as_much = notable(self._excesses(old.after)) <= notable(self._excesses(new.after))
        least_mw = new.saving_mw - (1 - _NEARLY_AS_GOOD) * abs(new.saving_mw)
        return not old.harm and corrects_as_much and old.saving_mw >= least_mw

    def _found_now(self, advice: Advice, check: Check) -> Advice:
        return dataclasses.replace(
            advice,
            found_s=self.snapshot.time_s,
            loss_mw=own_losses(check.after),
            saving_mw=check.saving_mw,
            left=sorted(notable(self._excesses(check.after))),
            is_begun=False,
        )

    def _search_without_reversals(self, held: dict[str, float]) -> Result:
        """A recent move is reversed only if that corrects a notable violation."""

        def left(result: Result) -> set[str]:
            return notable(self._excesses(result.after))

        kept = self._search(held)
        known = set(self._memory.advice.left if self._memory.advice else ())
        if not (held and left(kept) - known) or len(left(free := self._search({}))) >= len(
            left(kept)
        ):
            return kept
        reversals = [m for m in free.moves if (m.after - m.before) * held.get(m.name, 0) < 0]
        groups = {move.group or move.name for move in free.moves if move.mends}
        needed = {move.name for move in reversals if (move.group or move.name) in groups}
        if needed and len(needed) < len(reversals):
            fewer = self._search({name: way for name, way in held.items() if name not in needed})
            return fewer if len(left(fewer)) <= len(left(free)) else free
        return free

    def _search(self, held: Mapping[str, float]) -> Result:
        client, last = self._client, self._memory.advice
        request = make_request(self._study, Options(time_limit_s=self._time_limit_s, explain=False))
        restraint = self._memory.restraint(self.snapshot, self.present, dict(held))
        encode(restraint, request.options.restraint)
        for move in last.moves if last else ():
            if (i := self.snapshot.column(key_of(move))) is not None:
                request.options.start.settings[self._study.controls.names[i]] = move.after
        job = client._submit(request)
        try:
            while job.state in (JobState.QUEUED, JobState.RUNNING):
                if self._is_superseded():
                    raise Superseded
                time.sleep(_POLL_S)
                job = client.get_job(job.job_id)
        except ServiceError:
            raise
        except BaseException:
            with suppress(VarflowError):
                client.cancel_job(job.job_id)
            raise
        client.delete_job(job.job_id)
        if job.result is None:
            raise ServiceError(f"the search failed: {job.error or 'it was cancelled'}")
        return job.result
