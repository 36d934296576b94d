"""What was found, in a line."""

import xarray as xr

from msengine.plugin import format_interval, format_p


def summary_line(details: xr.Dataset) -> str:
    """Older files and pooled imputations lack some of the intervals and tests."""
    if "lag" not in details:
        return ""
    lag, used = float(details["lag"]), float(details.get("hazard_lag", details["lag"]))
    # A file without `hazard_lag` holds a bootstrap interval, which need not cover.
    text = _with_interval(details, used, "lag_interval" if "hazard_lag" in details else "")
    if lag != used:
        text = f"{format_interval(lag)} by {details['method'].item()}, by likelihood {text}"
    text = f"lag {text}{_p(details, 'no_lag_p_value', ' for no lag')}"
    ratio = _with_interval(details, float(details["hazard_ratio"]), "hazard_ratio_interval")
    return f"{text}; then hazard ratio {ratio}{_p(details, 'hazard_ratio_p_value')}"


def _with_interval(details: xr.Dataset, estimate: float, name: str) -> str:
    if name not in details:
        return format_interval(estimate)
    return format_interval(estimate, *details[name].to_numpy())


def _p(details: xr.Dataset, name: str, of: str = "") -> str:
    return f", {format_p(float(details[name]))}{of}" if name in details else ""
