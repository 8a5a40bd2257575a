"""One self-contained HTML page, from blocks of text and charts."""

import io
import re
from base64 import b64encode
from collections.abc import Callable, Sequence
from functools import cache
from importlib import metadata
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
_LEGEND_WIDTH, _LEGEND_KEY_WIDTH = 108, 9
"""In letters."""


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


class Plot(Figure):
    """A notebook draws it, whether or not pyplot has been set up."""

    def _repr_png_(self) -> bytes:
        with matplotlib.rc_context(_STYLE):
            self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


class Plots(dict[str, Figure]):
    """A notebook draws them all."""

    def _repr_html_(self) -> str | None:
        image = Markup('<img alt="{}" src="data:image/png;base64,{}">')
        drawn = {name: plot for name, plot in self.items() if isinstance(plot, Plot)}
        images = (image.format(n, b64encode(p._repr_png_()).decode()) for n, p in drawn.items())
        return "".join(images) or None


def to_figure(chart: Chart) -> Figure:
    with matplotlib.rc_context(_STYLE):
        figure = Plot(figsize=(8.6, chart.height), layout="constrained")
        axes = figure.subplots()
        chart.draw(axes)
        if labels := axes.get_legend_handles_labels()[1]:
            fit = _LEGEND_WIDTH // (max(map(len, labels)) + _LEGEND_KEY_WIDTH)
            widths = sum(map(len, labels)) + _LEGEND_KEY_WIDTH * len(labels)
            columns = len(labels) if widths <= _LEGEND_WIDTH else max(fit, 1)
            legend = figure.legend(loc="outside upper right", ncols=columns)
            for line in legend.get_lines():
                line.set_markersize(6)  # However small a crowded chart's own are.
    return figure


def render(page: Page) -> str:
    return template("page.html.j2").render(page=page, version=metadata.version("varflow"))


@cache
def template(name: str) -> jinja2.Template:
    folders = "_results/reports", "_advisor/page"
    loader = jinja2.ChoiceLoader([jinja2.PackageLoader("varflow", each) for each in folders])
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"svg": _svg, "kind": lambda block: type(block).__name__}
    return environment.get_template(name)


def _svg(chart: Chart) -> Markup:
    text = io.StringIO()
    # Charts share a page, so the salt keeps one's clip paths from being taken for another's.
    with matplotlib.rc_context(_STYLE | {"svg.hashsalt": chart.name}):
        unsigned = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        to_figure(chart).savefig(text, format="svg", metadata=unsigned)
    svg = text.getvalue()
    return Markup(re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :]))
