"""Constant illness-death rates from median PFS, median OS and one more quantity."""

from collections.abc import Mapping

import numpy as np
from scipy.optimize import brentq
from scipy.special import exprel

from msengine.spec._arm import Medians

ILLNESS_DEATH_EDGES = (0, 1), (0, 2), (1, 2)
_DEATH = {"dead", "death", "died", "deceased"}


def require_death_last(states: tuple[str, ...], endpoints: Mapping[str, tuple[int, ...]]) -> None:
    """The rates go to the states by position, so refuse any sign that they are in another order."""
    members = set(endpoints.values())
    named_last = states[-1].lower() in _DEATH
    if (
        any(state.lower() in _DEATH for state in states[:2])
        or any(0 in each for each in members)
        or ({(1,), (1, 2)} <= members and (2,) not in members and not named_last)
        or any(name.upper() == "OS" and each != (2,) for name, each in endpoints.items())
    ):
        raise ValueError(
            "with `medians` or `curves`, list the states in the order [stable, progressed, dead], "
            "so that the last alone ends OS."
        )


def solve_rates(medians: Medians) -> tuple[float, float, float]:
    """The rates of progression, of death before it and of death after it. `ValueError` if none fit."""
    leaving, os = np.log(2) / medians.pfs, medians.os
    # What those who have progressed must add to the progression-free for half to be alive.
    needed = 0.5 - np.exp(-leaving * os)
    least_share = needed / -np.expm1(-leaving * os)

    def share_for(after: float) -> float:
        slower, gap = min(leaving, after), abs(after - leaving)
        return float(needed / (leaving * os * np.exp(-slower * os) * exprel(-gap * os)))

    def after_for(share: float) -> float:
        high = leaving
        while share_for(high) < share:
            high *= 2
        return float(
            brentq(lambda after: share_for(after) - share, 0, high, xtol=1e-300, rtol=1e-14)
        )

    def quantity(name: str, after: float) -> float:
        share = share_for(after)
        if name == "correlation":
            return float((1 + share * (2 - share) * (leaving / after) ** 2) ** -0.5)
        return float(after / (leaving * max(1 - share, 1e-300)))

    fastest = after_for(1.0)
    if medians.progression_share:
        if medians.progression_share <= least_share:
            raise ValueError(f"these medians need a progression_share above {least_share:.3g}.")
        after = after_for(medians.progression_share)
    elif medians.after_progression:
        if (after := np.log(2) / medians.after_progression) > fastest:
            raise ValueError(
                f"these medians need after_progression of at least {np.log(2) / fastest:.3g}."
            )
    else:
        name = "correlation" if medians.correlation else "death_hazard_ratio"
        wanted, slowest = getattr(medians, name), fastest * 1e-12
        if not quantity(name, slowest) < wanted < quantity(name, fastest):
            raise ValueError(
                f"these medians need a {name} between 0 and {quantity(name, fastest):.3g}."
            )
        after = brentq(
            lambda rate: quantity(name, rate) - wanted, slowest, fastest, xtol=1e-300, rtol=1e-14
        )
    share = min(share_for(after), 1.0)
    return share * leaving, (1 - share) * leaving, after
