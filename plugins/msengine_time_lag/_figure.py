"""Both arms' curves with the lag."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_lag(details: xr.Dataset, ax: "Axes") -> None:
    """Draw both arms' Kaplan-Meier curves, the lag and its interval, from `time_lag`'s details.

    Parameters
    ----------
    details
        What `estimate_lag` returns, or the `details` of a transition fitted by `time_lag`.
    ax
        The axes to draw on.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from msengine_time_lag import estimate_lag
    >>> time, arm = [*range(1, 21), *range(1, 11), *range(20, 40, 2)], ["a"] * 20 + ["b"] * 20
    >>> ax = Figure().subplots()
    >>> plot_lag(estimate_lag(time, [1] * 40, arm, permutations=0, resamples=0), ax)
    >>> len(ax.lines)  # two arms and the lag
    3
    """
    lines = [
        ax.step(np.r_[0, details["time"]], np.r_[1, curve], where="post", color=colour)[0]
        for curve, colour in zip(details["survival"], ("#0072B2", "#D55E00"), strict=True)
    ]
    names = [" " + str(arm).replace("$", r"\$") for arm in details["arm"].to_numpy()]
    lines.append(ax.axvline(float(details["lag"]), color="#222222", linestyle="--", linewidth=1))
    names.append(f" Lag {float(details['lag']):.3g}")
    if np.isfinite(bounds := details["lag_interval"].to_numpy()).all():
        lines.append(ax.axvspan(*bounds, color="#999999", alpha=0.2, linewidth=0))  # type: ignore[arg-type]
        names.append(" 95% interval")
    ax.set(xlabel="Time", ylabel="Kaplan-Meier estimate", ylim=(0, 1.02))
    ax.legend(lines, names, frameon=False, fontsize="small")
