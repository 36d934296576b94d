"""What the figures have in common. They are laid out by hand: matplotlib's layout doubles the time."""

import io
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from msengine._errors import MsengineError

# Okabe and Ito's colours, then four of Tol's: distinct under the common colour blindnesses.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
COLOURS += ["#332288", "#999933", "#882255", "#777777"]
INK = "#333333"
WIDTH = 9.6
_DASHES = ("-", "--", ":", "-.")
_MOST_COLUMNS = 3
_LEFT, _RIGHT, _TITLE, _AXIS, _LEGEND_ROW = 0.8, 0.15, 0.45, 0.55, 0.24

GivenAxes = Axes | Sequence[Axes] | None


class _ShownFigure(Figure):
    """Shows in a notebook whether or not pyplot is in use."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png", dpi=100)
        return buffer.getvalue()


def line(position: int) -> dict[str, Any]:
    """The colour of a series, with dashes once the colours run out."""
    turn, colour = divmod(position, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[turn % len(_DASHES)]}


def plain(text: object, width: int = 34, lines: int = 2) -> str:
    """A label that matplotlib shows as typed, not as mathematics."""
    printable = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return "\n".join(textwrap.wrap(printable, width, max_lines=lines, placeholder="...")).replace(
        "$", r"\$"
    )


class Panels:
    """The user's axes, or a new figure with this many and room for a legend of these `names`."""

    def __init__(
        self,
        count: int,
        axes: GivenAxes,
        names: Sequence[str] = (),
        height: float = 2.3,
        below: float = 0.0,
        beside: float = 0.0,
    ) -> None:
        self._names, self._own = [" " + plain(name, 40, 1) for name in names], axes is None
        if axes is not None:
            self.axes: list[Axes] = list(np.ravel(np.array(axes, dtype=object)))[:count]
            if len(self.axes) < max(count, 1):
                raise MsengineError(f"this figure needs {count} axes, and got {len(self.axes)}.")
            self.figure: Figure = self.axes[0].figure.figure
            return
        self._legend_columns = int(
            np.clip(105 // (max(map(len, self._names), default=0) + 7), 1, max(len(names), 1))
        )
        legend = -(-len(names) // self._legend_columns) * _LEGEND_ROW + 0.1 * bool(names)
        columns = 2 if count == 4 else min(max(count, 1), _MOST_COLUMNS)
        cell_width, cell_height = (WIDTH - beside) / columns, _TITLE + height + _AXIS + below
        total = max(-(-count // columns), 1) * cell_height + legend
        self.figure, self.axes = _ShownFigure(figsize=(WIDTH, total)), []
        for row, column in (divmod(at, columns) for at in range(count)):
            corner = (
                (column * cell_width + _LEFT) / WIDTH,
                1 - (row * cell_height + _TITLE + height) / total,
            )
            ax = self.figure.add_axes(
                (*corner, (cell_width - _LEFT - _RIGHT) / WIDTH, height / total)
            )
            ax.spines[["top", "right"]].set_visible(False)
            ax.locator_params(nbins=5)
            ax.ticklabel_format(scilimits=(-4, 6), useOffset=False)
            ax.tick_params(labelsize=9)
            ax.set_prop_cycle(color=COLOURS)
            self.axes.append(ax)

    def finish(self, handles: Sequence[Any] = ()) -> Figure:
        """The legend goes below a figure of ours, and inside the first axes of someone else's."""
        if self._names and self._own:
            self.figure.legend(
                handles,
                self._names,
                loc="lower center",
                ncols=self._legend_columns,
                frameon=False,
                borderaxespad=0.1,
            )
        elif self._names:
            self.axes[0].legend(handles, self._names, frameon=False, fontsize="small")
        return self.figure


def label_axes(ax: Axes, title: object, x: str, y: str) -> None:
    ax.set_title(plain(title), fontsize=10.5, y=1.0, pad=8)
    ax.set_xlabel(x, fontsize=9.5)
    ax.set_ylabel(y, fontsize=9.5)
