"""The client's call that runs several methods on one problem."""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import partial

from optimizer_service.population.own import name_of
from varflow._client.progress import OnProgress, part_of, showing
from varflow._client.requests import MethodSource, Options, Parameters
from varflow._client.searches import SearchCalls
from varflow._files.problems import ProblemSource, load_problem
from varflow._files.studies.study import Study
from varflow._files.units import Units
from varflow._results.comparison import Comparison, ranked
from varflow_api.dispatch import DispatchResult
from varflow_api.search import Result
from varflow_model.errors import InputError

Entry = MethodSource | tuple[str, MethodSource]
Methods = MethodSource | Iterable[Entry] | Mapping[str, MethodSource]


class ComparisonCalls(SearchCalls):
    def compare(
        self,
        problem: ProblemSource,
        methods: Methods | None = None,
        *,
        seed: int = 0,
        trials: int = 10,
        max_evaluations: int = 12_500,
        population: int | None = None,
        parameters: Mapping[str, Parameters] | None = None,
        bound: bool = False,
        progress: OnProgress = None,
        explain: bool = True,
        repair: bool = True,
        verbose: bool = False,
    ) -> Comparison:
        """Run methods, by default all, on a study or units with one seed and one budget a trial.

        `methods` is a list of names and of `Method`s of your own, or a dict of them by label.
        In a list, a second "cpso" is labelled "cpso#2". `parameters` holds a dict for each label
        that is not to use its defaults. `bound` adds a proven bound on a study's losses, and with
        it each method's gap. `explain`, `repair` and `verbose` are as for `optimize`.
        """
        loaded, entries = load_problem(problem), _labelled(methods or ())
        names = [method for method in entries.values() if isinstance(method, str)]
        offered = [method.name for method in self.methods()] if names or not entries else []
        for name in names:
            if name not in offered:
                choices = ", ".join(offered)
                raise InputError("methods", f"there is no method {name!r}; choose from {choices}")
        entries = entries or _labelled(offered)
        if bound and isinstance(loaded, Units):
            raise InputError("bound", "is only for a study")
        for label in parameters or ():
            if label not in entries:
                raise InputError("parameters", f"{label!r} is not among the methods compared")

        def run(label: str, size: Options, told: OnProgress = None) -> Result | DispatchResult:
            own, method = (parameters or {}).get(label), entries[label]
            options = Options(method=method, seed=seed, population=population, parameters=own)
            options |= Options(explain=explain, repair=repair, verbose=verbose)
            try:
                return self._search(loaded, options | size, told)
            except InputError as error:
                raise error.renamed(partial("{}: {}".format, label)) from error.__cause__

        # One point each: a bad option shows before the long runs, and no time includes warming up.
        for label in entries:
            run(label, Options(max_evaluations=1))
        size = Options(trials=trials, max_evaluations=max_evaluations)
        with showing(progress) as told:
            results = {
                label: run(label, size, part_of(told, i, len(entries)))
                for i, label in enumerate(entries)
            }
        proof = self.bound(loaded) if bound and isinstance(loaded, Study) else None
        return Comparison(loaded.name, seed, trials, max_evaluations, ranked(results), proof)


def _labelled(methods: Methods) -> dict[str, MethodSource]:
    entries: Iterable[Entry]
    if isinstance(methods, Mapping):
        entries = methods.items()
    else:
        entries = (
            [methods] if isinstance(methods, str) or not isinstance(methods, Iterable) else methods
        )
    labelled, seen = dict[str, MethodSource](), Counter[str]()
    for entry in entries:
        given, method = entry if isinstance(entry, tuple) and len(entry) == 2 else (None, entry)
        name = method if isinstance(method, str) else name_of(method)
        label = stem = name if given is None else given
        if not (isinstance(label, str) and label.strip()):
            raise InputError("methods", f"a label must be some text, not {label!r}")
        while label in labelled:
            seen[stem] += 1
            label = f"{stem}#{seen[stem] + 1}"
        labelled[label] = method
    return labelled
