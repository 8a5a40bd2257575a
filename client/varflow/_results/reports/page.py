"""One self-contained HTML page, from blocks of text and charts."""

import io
import re
from collections.abc import Callable, Sequence
from importlib import metadata, resources
from typing import Any, NamedTuple

import jinja2
import matplotlib
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from varflow._results.layout.blocks import Block

_STYLE: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.edgecolor": "#8a93a0",
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "font.size": 9.5,
    "grid.color": "#e6e9ee",
    "legend.frameon": False,
    "svg.fonttype": "none",
    "text.parse_math": False,  # A "$" in a user's name is just that.
}


class Chart(NamedTuple):
    name: str
    """Its key in `varflow.plots`."""
    caption: str
    draw: Callable[[Axes], object]
    height: float = 3.3


class Section(NamedTuple):
    title: str
    blocks: Sequence[Block | Chart]


class Page(NamedTuple):
    title: str
    verdict: Sequence[Block]
    sections: Sequence[Section]
    tiles: Sequence[tuple[str, str]] = ()
    """The few figures to read first, each with its label."""


def to_figure(chart: Chart) -> Figure:
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(8.6, chart.height), layout="constrained")
        axes = figure.subplots()
        chart.draw(axes)
        if labels := axes.get_legend_handles_labels()[1]:
            legend = figure.legend(loc="outside upper right", ncols=min(len(labels), 6))
            for line in legend.get_lines():
                line.set_markersize(6)  # However small a crowded chart's own are.
    return figure


def render(page: Page) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"svg": _svg, "kind": lambda block: type(block).__name__}
    source = resources.files(__package__).joinpath("page.html.j2").read_text("utf-8")
    return environment.from_string(source).render(page=page, version=metadata.version("varflow"))


def _svg(chart: Chart) -> Markup:
    text = io.StringIO()
    # Charts share a page, so the salt keeps one's clip paths from being taken for another's.
    with matplotlib.rc_context(_STYLE | {"svg.hashsalt": chart.name}):
        unsigned = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        to_figure(chart).savefig(text, format="svg", metadata=unsigned)
    svg = text.getvalue()
    return Markup(re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :]))
