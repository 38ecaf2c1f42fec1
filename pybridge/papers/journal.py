"""The one style of the papers' figures."""

from __future__ import annotations

import io
from collections.abc import Iterable
from typing import Any

import matplotlib.style
import pandas as pd
from matplotlib.figure import Figure

from pybridge.papers.paper import Illustration

_STYLE: Any = {
    "font.size": 8, "axes.titlesize": 8, "axes.titlelocation": "left", "legend.fontsize": 7,
    "xtick.labelsize": 7, "ytick.labelsize": 7, "axes.linewidth": 0.6, "lines.linewidth": 1.2,
    "axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False,
    "pdf.fonttype": 42, "svg.hashsalt": "pybridge",
    "axes.prop_cycle": "cycler(color=['#0072B2', '#D55E00', '#009E73', '#CC79A7', '#E69F00'])",
}  # fmt: skip
_UNDATED = {"png": {}, "pdf": {"CreationDate": None}}


def style() -> Any:
    """A context that sets the user's matplotlib settings aside, and then puts them back."""
    return matplotlib.style.context(["default", _STYLE])


def render(illustration: Illustration, table: pd.DataFrame, dpi: int = 300) -> dict[str, bytes]:
    """A figure's PNG and PDF, made without pyplot and so without a display."""
    files = {}
    with style():
        figure = Figure(figsize=illustration.size, layout="constrained")
        illustration.draw(figure, table)
        for suffix, metadata in _UNDATED.items():
            buffer = io.BytesIO()
            figure.savefig(buffer, format=suffix, dpi=dpi, metadata=metadata)
            files[suffix] = buffer.getvalue()
            figure.set_layout_engine("none")  # both formats get the same layout
    return files


def one_legend(figure: Figure, columns: int | None = None) -> None:
    """Replace the panels' legends with a single one below them."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
        if legend := ax.get_legend():
            legend.remove()
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=columns or len(entries)
    )


def letter(panels: Iterable[Any], titles: Iterable[str]) -> None:
    """Title the panels (a), (b) and so on."""
    for index, (ax, title) in enumerate(zip(panels, titles, strict=True)):
        ax.set_title(f"({chr(ord('a') + index)}) {title}")
