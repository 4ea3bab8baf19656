"""The look of every figure: a journal's column widths, serif type, and colours that colour-blind readers tell apart."""

import io
from collections.abc import Sequence
from typing import Any

import matplotlib
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure

COLUMN = 3.4  # inches
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")  # Okabe and Ito's
MARKERS = "osD^v<"
GUIDE: dict[str, Any] = {"color": "0.35", "linestyle": "--", "linewidth": 0.8, "zorder": 0}

SETTINGS: dict[Any, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 10,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.linewidth": 0.7,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.8,
    "errorbar.capsize": 1.5,
    "pdf.fonttype": 42,  # TrueType, as journals ask
    "savefig.dpi": 200,
    **{f"{axis}tick.direction": "in" for axis in "xy"},
    "xtick.top": True,
    "ytick.right": True,
}


class StyledFigure(Figure):
    """It keeps its look when it is saved later, and shows in a notebook that has not loaded pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context(SETTINGS):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=120)
        return image.getvalue()


def panels(count: int, columns: int = 2) -> tuple[Figure, Sequence[Axes]]:
    """A figure with so many lettered panels. It needs no screen, and leaves pyplot alone."""
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = StyledFigure(figsize=(COLUMN * columns, 2.55 * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for letter, panel in zip("abcdefghijkl", axes if count > 1 else (), strict=False):
        panel.set_title(f"({letter})", loc="left", fontsize=10, pad=4)
    return figure, axes
