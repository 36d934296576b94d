"""What the figures have in common."""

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
_DASHES = ("-", "--", ":", "-.")
_MOST_COLUMNS = 3


def line(position: int) -> dict[str, Any]:
    """The colour of a series, with dashes once the colours run out."""
    turn, colour = divmod(position, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[turn % len(_DASHES)]}


def plain(text: object, width: int = 38) -> str:
    """A label that matplotlib shows as typed, not as mathematics."""
    return "\n".join(textwrap.wrap(str(text), width, max_lines=3)).replace("$", r"\$")


def panels(
    count: int, axes: Axes | Sequence[Axes] | None, height: float = 3.2
) -> tuple[Figure, list[Axes]]:
    """The user's axes, or a new figure with this many."""
    if axes is not None:
        given = list(np.ravel(np.array(axes, dtype=object)))
        if len(given) < count:
            raise MsengineError(f"this figure needs {count} axes, and got {len(given)}.")
        return given[0].figure.figure, given[:count]
    columns = 2 if count == 4 else min(max(count, 1), _MOST_COLUMNS)
    rows = max(-(-count // columns), 1)
    width = {1: 6.4, 2: 9.6}.get(columns, 10.5)
    figure = Figure(figsize=(width, height * rows + 0.3), layout="constrained")
    made = [figure.add_subplot(rows, columns, at + 1) for at in range(count)]
    for ax in made:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="#EBEBEB", linewidth=0.6)
        ax.set_axisbelow(True)
    return figure, made


def legend(figure: Figure, ax: Axes, entries: Sequence[tuple[Any, str]], own_figure: bool) -> None:
    """Below a figure of ours; inside the axes of someone else's."""
    if not entries:
        return
    # The space keeps a label that starts with an underscore from being hidden.
    handles, labels = [h for h, _ in entries], [" " + plain(text) for _, text in entries]
    if own_figure:
        longest = max(len(line) for text in labels for line in text.splitlines())
        columns = int(np.clip(figure.get_figwidth() * 11 // (longest + 7), 1, len(entries)))
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    else:
        ax.legend(handles, labels, frameon=False, fontsize="small")
