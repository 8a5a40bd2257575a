"""Colours and labelling that the charts share."""

from collections.abc import Sequence

from matplotlib.axes import Axes

BEFORE, AFTER, LIMIT, BAND = "#e08a1e", "#1f63b5", "#b3261e", "#d5dbe4"
MOST_LABELS = 60
"""More elements than this are drawn in order of their value, without names."""
_LONGEST_LABEL = 22


def label(text: object) -> str:
    """A name short enough for an axis, and fit for XML."""
    name = "".join(c if c.isprintable() else " " for c in str(text))
    return name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "\u2026"


def name_columns(axes: Axes, names: Sequence[object]) -> None:
    labels = [label(name) for name in names]
    fits = len(labels) * (max(map(len, labels), default=0) + 1) <= 100
    axes.set_xticks(range(len(labels)), labels, rotation=0 if fits else 90)
    axes.set_xlim(-0.7, len(labels) - 0.3)
    axes.grid(visible=False, axis="x")
