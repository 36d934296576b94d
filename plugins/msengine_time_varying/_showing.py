"""The summary's line and the report's figure."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from msengine.plugin import Floats, Integers, format_interval, format_p
from msengine_time_varying._results import SCALES, Link

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED, _MOST_PANELS, _COLUMNS = 5, 6, 3


def describe(details: xr.Dataset, link: Link) -> str:
    if "effect" not in details or not details.sizes["term"]:
        return ""
    kinds, order = details["effect"].to_numpy(), _by_interest(details)
    varying = order[kinds[order] == "time-varying"]
    parts = [_change(details.isel(term=at), link) for at in varying[:1]]
    if not parts:
        parts = ["no effect is found to change over time"]
        if "constant_p_value" in details and details["constant_p_value"].notnull().any():
            least = details.isel(term=int(np.nanargmin(details["constant_p_value"])))
            parts[0] += f" (nearest: {least['term'].item()}, {_test(least)})"
    for title, terms in (
        ("also time-varying", varying[1:]),
        ("constant", np.flatnonzero(kinds == "constant")),
        ("absent", np.flatnonzero(kinds == "absent")),
    ):
        if terms.size:
            names = ", ".join(details["term"].to_numpy()[terms])
            parts.append(
                f"{title}: {names if terms.size <= _MOST_NAMED else f'{terms.size:,} terms'}"
            )
    return "; ".join(parts)


def draw(details: xr.Dataset, link: Link, ax: "Axes") -> None:
    """A panel per term, as in the paper's Figure 1, for the six terms of most interest."""
    terms, edges = np.sort(_by_interest(details)[:_MOST_PANELS]), details["edges"].to_numpy()
    rows = -(-terms.size // _COLUMNS)
    columns = -(-terms.size // rows)
    width, height = 1 / columns, 1 / rows
    for place, at in enumerate(terms):
        row, column = divmod(place, columns)
        corner = column * width + 0.07, (rows - 1 - row) * height + 0.09
        panel = ax.inset_axes((*corner, width - 0.08, height - 0.22))
        _draw_term(details.isel(term=at), edges, panel)
    ax.set(xticks=[], yticks=[], frame_on=False, ylabel=SCALES[link].capitalize())
    shown = f" ({terms.size} of {details.sizes['term']:,} terms)"
    ax.set_xlabel("Time" + shown * (terms.size < details.sizes["term"]))


def _draw_term(term: xr.Dataset, edges: Floats, panel: "Axes") -> None:
    panel.axhline(0, color="#888888", linewidth=0.8)
    steps = np.r_[np.arange(edges.size - 1), -1]
    (line,) = panel.step(edges, term["coefficient"].to_numpy()[steps], where="post")
    if "coefficient_interval" in term:
        lower, upper = term["coefficient_interval"].to_numpy()[steps].T
        panel.fill_between(
            edges, lower, upper, step="post", color=line.get_color(), alpha=0.2, lw=0
        )
    name = str(term["term"].item())
    name = name if len(name) <= 24 else f"{name[:11]}…{name[-12:]}"
    panel.set_title(f"{name}: {term['effect'].item()}", fontsize="x-small", pad=3, parse_math=False)
    panel.tick_params(labelsize="x-small")


def _by_interest(details: xr.Dataset) -> Integers:
    """The terms that vary, clearest first, and then the others by size."""
    sizes = (abs(details["coefficient"]).max("interval") * details["spread"]).to_numpy()
    varies = details["effect"].to_numpy() == "time-varying"
    p = details["constant_p_value"].to_numpy() if "constant_p_value" in details else 0.0
    return np.lexsort((-sizes, np.where(varies, p, 2.0)))


def _change(term: xr.Dataset, link: Link) -> str:
    def value(at: int) -> str:
        numbers = term["coefficient"].to_numpy()[[at]]
        if "coefficient_interval" in term:
            numbers = np.r_[numbers, term["coefficient_interval"][at]]
        numbers = np.exp(numbers.clip(max=700)) if link == "log" else numbers
        return format_interval(*numbers)

    edges, scale = term["edges"].to_numpy(), SCALES[link].removeprefix("log ")
    text = (
        f"the {scale} of {term['term'].item()} goes from {value(0)} up to time {edges[1]:.3g} "
        f"to {value(-1)} after {edges[-2]:.3g}"
    )
    return f"{text}, {_test(term)}" if "constant_p_value" in term else text


def _test(term: xr.Dataset) -> str:
    return f"{format_p(term['constant_p_value'].item())} for a constant effect"
