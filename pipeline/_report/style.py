"""The figures' common look. No pyplot, so nothing global changes and no display is needed."""

import io
from collections.abc import Callable, Sequence
from functools import wraps
from textwrap import fill
from typing import Any, ParamSpec, TypeVar

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

COLUMN_IN, PAGE_IN = 3.5, 7.16
MOST_PANELS = 6
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")  # Okabe-Ito
_RC: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "figure.titlesize": 8,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.linewidth": 0.6,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.2,
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
}

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")


class _ShownFigure(Figure):
    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        """A notebook then shows it as a cell's value, and only there, whatever its backend."""
        return render(self, "png"), {"width": round(130 * self.get_figwidth())}


def styled(draw: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    @wraps(draw)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Value:
        with mpl.rc_context(_RC):
            return draw(*args, **kwargs)

    return wrapper


def spread(values: Sequence[_Value], most: int) -> list[_Value]:
    """At most `most` of the values, evenly spaced and with both ends."""
    places = np.linspace(0, len(values) - 1, min(most, len(values)))
    return [values[place] for place in places.round().astype(int)]


def panels(titles: Sequence[str], height_in: float, alone_in: float) -> tuple[Figure, list[Axes]]:
    count = len(titles)
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    size = (COLUMN_IN, alone_in) if count == 1 else (PAGE_IN, 0.6 + rows * height_in)
    figure = _ShownFigure(figsize=size, layout="constrained")
    axes: list[Axes] = []
    for index, title in enumerate(titles):
        axes.append(figure.add_subplot(rows, columns, index + 1, sharey=axes[0] if axes else None))
        axes[-1].set_title(title)
    return figure, axes


def finish(figure: Figure, xlabel: str, ylabel: str, handles: Sequence[Any], title: str) -> Figure:
    for axes in figure.axes:
        axes.set_xlabel(xlabel)
        if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            axes.set_ylabel(ylabel)
    longest = max((len(handle.get_label()) for handle in handles), default=1)
    room = min(3, 66 // (longest + 5)) if len(figure.axes) == 1 else min(7, 150 // (longest + 5))
    columns = max(1, min(len(handles), room))
    small = {"fontsize": 7, "handlelength": 1.6} if len(figure.axes) == 1 else {}
    if handles:
        figure.legend(handles=handles, loc="outside lower center", ncols=columns, **small)
    if title and len(figure.axes) == 1:
        figure.axes[0].set_title(fill(f"{figure.axes[0].get_title()}, {title}".lstrip(", "), 48))
    elif title:
        figure.suptitle(fill(title, 130))
    return figure


@styled
def render(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=200 if kind == "png" else 300)
    return buffer.getvalue()
