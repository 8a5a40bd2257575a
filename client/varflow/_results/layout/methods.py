"""The search methods on offer."""

from collections.abc import Iterator, Sequence

from varflow._results.layout.blocks import Block, Headline, Table
from varflow_api.method import MethodInfo


def methods_blocks(methods: Sequence[MethodInfo]) -> list[Block]:
    rows = [
        [
            m.name + (" (default)" if m.is_default else ""),
            m.summary,
            _population(m),
            str(m.iterations),
        ]
        for m in methods
    ]
    return [
        Table(["Method", "What it does", "Population", "Iterations"], rows, text_columns=2),
        "`varflow methods NAME` gives a method's source and parameters.",
    ]


def method_blocks(method: MethodInfo) -> Iterator[Block]:
    yield Headline(f"{method.name}: {method.summary}.")
    if method.source:
        yield f"Source: {method.source}."
    yield f"Population: {_population(method)}. Iterations: {method.iterations}."
    if method.parameters:
        rows = [[p.name, p.default_value, p.summary, p.allowed] for p in method.parameters]
        yield Table(["Parameter", "Default", "Meaning", "Allowed"], rows, text_columns=4)
        yield "Change one with --set NAME=VALUE."


def _population(method: MethodInfo) -> str:
    return str(method.population or "varies")
