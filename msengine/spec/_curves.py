"""Survival curves as a paper reports them."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import Field, PositiveFloat, model_validator

from msengine.spec._section import KeyProblem, Section

MOST_POINTS = 1_000

Time = Annotated[float, Field(ge=0, le=1e9)]
Share = Annotated[float, Field(gt=0, le=1)]


class Curve(Section):
    """One curve: a `median`, points `at` some times, or both. A number is the median."""

    median: Annotated[PositiveFloat, Field(le=1e9)] | None = None
    """The time at which half of all patients, the cured included, are free of the event."""
    at: dict[Time, Share] = Field({}, max_length=MOST_POINTS)
    """The share free of the event at each time, as in {12: 0.45}."""
    cure: float | None = Field(None, ge=0, lt=1)
    """The share at which the curve levels off. By default 0, or for OS that of PFS."""

    @classmethod
    def _expand(cls, content: Any) -> Any:
        if not isinstance(content, Mapping):
            return {"median": content}
        if times := [key for key in content if isinstance(key, int | float)]:
            raise ValueError(f"put points under `at`, as in {{at: {{{times[0]:g}: 0.45}}}}.")
        return content

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.at.get(0.0, 1.0) != 1:
            raise KeyProblem(("at",), "a curve is 1 at time 0. Remove that point.")
        if self.median and self.at.get(self.median, 0.5) != 0.5:
            raise KeyProblem(("median",), "`at` has another share than 0.5 then. Keep one.")
        points = points_of(self)
        for (early, high), (late, low) in pairwise(points.items()):
            if low > high:
                problem = f"the curve rises from {high:g} at {early:g} to {low:g} at {late:g}."
                raise ValueError(f"{problem} Give the shares that are free of the event.")
        if min(points.values()) == 1:
            raise ValueError("give a `median`, or a share below 1 `at` some time.")
        if self.cure and self.cure >= min(points.values()):
            problem = f"must be below the curve's lowest point, {min(points.values()):g}."
            raise KeyProblem(("cure",), problem)
        return self


def points_of(curve: Curve) -> dict[float, float]:
    """The share at each time, ascending from time 0."""
    points = {0.0: 1.0} | curve.at | ({curve.median: 0.5} if curve.median else {})
    return dict(sorted(points.items()))


class Curves(Section):
    """PFS, OS or both. Between its points, a curve falls exponentially towards its `cure`."""

    pfs: Curve | None = None
    """Progression-free survival."""
    os: Curve | None = None
    """Overall survival."""
    death_hazard_ratio: float = Field(1.0, ge=0.01, le=100)
    """The hazard of death after progression over that before, as far as the curves allow. It sets
    how closely PFS and OS go together, and changes neither curve."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.pfs or self.os):
            raise ValueError("give `pfs`, `os` or both.")
        if self.pfs and self.os:
            _require_pfs_below_os(self.pfs, self.os)
        elif "death_hazard_ratio" in self.model_fields_set:
            raise KeyProblem(("death_hazard_ratio",), "needs both `pfs` and `os`. Remove it.")
        return self


def _require_pfs_below_os(pfs: Curve, os: Curve) -> None:
    why = "Whoever is free of progression is alive, so no model has both."
    free, alive = points_of(pfs), points_of(os)
    for late, high in free.items():
        for early, low in alive.items():
            if early <= late and low < high:
                problem = f"is {high:g} at {late:g}, but OS is {low:g} at {early:g}. {why}"
                raise KeyProblem(("pfs",), problem)
    lowest = min(alive.values())
    if pfs.cure and (pfs.cure >= lowest if os.cure is None else pfs.cure > os.cure):
        problem = f"is {pfs.cure:g}, but OS falls to {lowest if os.cure is None else os.cure:g}."
        raise KeyProblem(("pfs", "cure"), f"{problem} {why}")
