"""The methods on offer, and checking a search's options and filling in their defaults."""

import dataclasses
import math

from optimizer_service.auto.method import AUTO, Auto
from optimizer_service.population import METHODS
from optimizer_service.population.parameters import Tunable
from varflow_api.method import MethodInfo, ParameterInfo
from varflow_api.search import SearchOptions
from varflow_model.errors import Faults, InputError

_OFFERED: dict[str, type[Tunable]] = {AUTO: Auto, **METHODS}

MAX_TRIALS = 1_000
MAX_ITERATIONS = 1_000_000
MAX_EVALUATIONS = 10_000_000_000
MAX_NUMBERS = 20_000_000
"""Trials times population times controls: the size of one generation."""


def describe_methods() -> list[MethodInfo]:
    return [
        MethodInfo(
            name=name,
            summary=method.summary,
            source=method.source,
            population=method.default_population,
            iterations=method.default_iterations,
            parameters=tuple(
                ParameterInfo(key, parameter.summary, str(parameter.default), parameter.allowed)
                for key, parameter in method.declared().items()
            ),
            is_default=name == AUTO,
        )
        for name, method in _OFFERED.items()
    ]


def choose(options: SearchOptions) -> Tunable:
    """The method that the options name, with their parameters."""
    if (name := options.method or AUTO) not in _OFFERED:
        choices = ", ".join(_OFFERED)
        raise InputError("method", f"there is no method {name!r}; choose from {choices}")
    (method := _OFFERED[name]()).configure(options.parameters)
    return method


def complete(options: SearchOptions, dimension: int, method: Tunable) -> SearchOptions:
    name, faults = options.method or AUTO, Faults()
    for field, least, most in (
        ("trials", 1, MAX_TRIALS),
        ("population", 2, method.most_population),
        ("iterations", 1, MAX_ITERATIONS),
        ("max_evaluations", 1, MAX_EVALUATIONS),
    ):
        value = getattr(options, field)
        if value is not None and not least <= value <= most:
            faults.add(field, f"must be from {least} to {most:,}, not {value:,}")
    if options.time_limit_s is not None and not 0 < options.time_limit_s < math.inf:
        faults.add("time_limit_s", f"must be a positive time, not {options.time_limit_s}")
    faults.raise_any()

    population = options.population or method.usual_population(dimension)
    iterations = options.iterations or method.default_iterations
    method.check(population)
    if options.max_evaluations:
        # Methods pace themselves by their iterations, so fit those to the budget.
        affordable = math.ceil(options.max_evaluations / population)
        iterations = min(affordable, options.iterations or MAX_ITERATIONS)
    if options.trials * population * dimension > MAX_NUMBERS:
        raise InputError(
            "population",
            f"{options.trials:,} trials of {population:,} points with {dimension:,} controls "
            f"make more than {MAX_NUMBERS:,} numbers a generation: ask for fewer trials or points",
        )
    parameters = {key: str(getattr(method, key)) for key in sorted(method.declared())}
    return dataclasses.replace(
        options, method=name, population=population, iterations=iterations, parameters=parameters
    )
