"""Figures in one style, fit for a paper, saved as PNG and SVG."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from hovtcs.experiments.reports.formatting import printable

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")

_STYLE: Any = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "text.parse_math": False,  # a $ in a user's label is a dollar
    "svg.hashsalt": "hovtcs",
}


@dataclass
class Chart:
    axes: Any
    png: Path
    _legend: list[tuple[Any, str]] = field(default_factory=list)

    def label(self, artist: Any, text: str) -> None:
        """Listed by hand, since Matplotlib hides a label that starts with an underscore."""
        self._legend.append((artist, shortened(text, 48)))


@contextlib.contextmanager
def chart(folder: Path, name: str, x_label: str, y_label: str, height: float = 4.0) -> Iterator[Chart]:
    """Yields a chart to draw on, and saves it as `name`, made safe for a file, on the way out."""
    folder.mkdir(parents=True, exist_ok=True)
    stem = re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:120]
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph|Matplotlib currently does not support")
        figure = Figure(figsize=(6.4, height), layout="constrained")
        drawn = Chart(figure.add_subplot(), folder / f"{stem}.png")
        drawn.axes.set(xlabel=shortened(x_label, 70), ylabel=shortened(y_label, 50))
        for axis in (drawn.axes.xaxis, drawn.axes.yaxis):
            axis.set_major_formatter(
                FuncFormatter(lambda value, _: f"{round(value, 12) + 0:,.10g}".replace("-", "−"))
            )
        drawn.axes.locator_params(axis="x", nbins=8, steps=[1, 2, 5, 10])
        yield drawn
        if drawn._legend:
            artists, texts = zip(*drawn._legend, strict=True)
            columns = max(1, min(4, len(texts), 80 // (max(map(len, texts)) + 6)))
            figure.legend(artists, texts, loc="outside upper center", ncols=columns, fontsize=9)
        figure.savefig(drawn.png, dpi=200)
        figure.set_layout_engine("none")  # it is laid out now
        figure.savefig(drawn.png.with_suffix(".svg"), metadata={"Date": None})


def shortened(text: str, length: int) -> str:
    return printable(text if len(text) <= length else text[: length - 1] + "…")
