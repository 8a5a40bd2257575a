"""Checking a search's options and filling in their defaults."""

import dataclasses
import math

from optimizer_service.methods import DEFAULT_METHOD, METHODS
from varflow_api.errors import Faults, InputError
from varflow_api.method import Method
from varflow_api.search import SearchOptions

MAX_TRIALS = 1_000
MAX_POPULATION = 10_000
MAX_ITERATIONS = 1_000_000
MAX_NUMBERS = 20_000_000
"""Trials times population times controls: the size of one generation."""


def describe_methods() -> list[Method]:
    return [
        Method(name, "", "", m.default_population, m.default_iterations, (), name == DEFAULT_METHOD)
        for name, m in METHODS.items()
    ]


def complete(options: SearchOptions, dimension: int) -> SearchOptions:
    name = options.method or DEFAULT_METHOD
    if name not in METHODS:
        raise InputError("method", f"there is no method {name!r}; choose from {', '.join(METHODS)}")
    faults = Faults()
    for field, least, most in (
        ("trials", 1, MAX_TRIALS),
        ("population", 2, MAX_POPULATION),
        ("iterations", 1, MAX_ITERATIONS),
        ("max_evaluations", 1, MAX_POPULATION * MAX_ITERATIONS),
    ):
        value = getattr(options, field)
        if value is not None and not least <= value <= most:
            faults.add(field, f"must be from {least} to {most:,}, not {value:,}")
    if options.time_limit_s is not None and not 0 < options.time_limit_s < math.inf:
        faults.add("time_limit_s", f"must be a positive time, not {options.time_limit_s}")
    faults.raise_any()

    population = options.population or METHODS[name].default_population
    iterations = options.iterations or METHODS[name].default_iterations
    if options.max_evaluations:
        # Methods pace themselves by their iterations, so fit those to the budget.
        affordable = math.ceil(options.max_evaluations / population)
        iterations = min(affordable, options.iterations or MAX_ITERATIONS)
    if options.trials * population * dimension > MAX_NUMBERS:
        raise InputError(
            "population",
            f"{options.trials:,} trials of {population:,} points with {dimension:,} controls "
            f"make more than {MAX_NUMBERS:,} numbers a generation",
        )
    return dataclasses.replace(options, method=name, population=population, iterations=iterations)
