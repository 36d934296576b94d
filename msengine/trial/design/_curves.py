"""Hazards from published medians, landmark rates and cure fractions."""

from dataclasses import dataclass

import numpy as np

from msengine._types import Booleans, Floats
from msengine.hazards import PiecewiseConstant
from msengine.predict._process import Transition
from msengine.spec._curves import Curves, points_of
from msengine.spec._graph import Graph
from msengine.trial.design._matching import Cohort, match
from msengine.trial.design._medians import ILLNESS_DEATH_EDGES
from msengine.trial.design._mesh import Mesh


@dataclass(frozen=True)
class Interpolated:
    """A curve through `points`, on which the uncured have a constant hazard from each to the next."""

    points: dict[float, float]
    cure: float

    @property
    def uncured(self) -> PiecewiseConstant:
        times, shares = np.array(sorted(self.points.items())).T
        gathered = -np.log((shares - self.cure) / (1 - self.cure))
        return PiecewiseConstant(np.maximum(np.diff(gathered), 0) / np.diff(times), times[1:-1])

    @property
    def typical_wait(self) -> float:
        """The median of the uncured, or the last point if the curve is flat before it gets there."""
        median = self.uncured.inverse(np.array([[np.log(2)]]), np.empty((1, 0))).item()
        return median if median < np.inf else max(self.points)

    def __call__(self, times: Floats) -> Floats:
        gathered = self.uncured.cumulative(times, np.empty((1, 0)))
        return self.cure + (1 - self.cure) * np.exp(-gathered)


def interpolate(curves: Curves) -> list[Interpolated]:
    """PFS and OS, or the one that is given. OS bends upward where it would pass below a point of PFS."""
    given = [curve for curve in (curves.pfs, curves.os) if curve]
    first = Interpolated(points_of(given[0]), given[0].cure or 0.0)
    if len(given) == 1:
        return [first]
    os = Interpolated(points_of(given[1]), first.cure if given[1].cure is None else given[1].cure)
    for time, free in first.points.items():
        if time not in os.points and os(np.array([time]))[0] < free:
            before = os.points[max(earlier for earlier in os.points if earlier < time)]
            os = Interpolated(os.points | {time: (free * before) ** 0.5}, os.cure)
    return [first, os]


def mesh_for(curves: list[Interpolated]) -> Mesh:
    """As far as anyone is alive."""
    waits = [curve.typical_wait for curve in curves]
    knots = np.array([time for curve in curves for time in curve.points])
    mesh = Mesh.spanning(min(waits), max(*waits, knots.max()), 0.04, knots, np.empty(0))
    return mesh.until(max(int(np.sum(curves[-1](mesh.ends) > 1e-6)), 3))


def solve_curves(given: Curves, states: tuple[str, ...]) -> tuple[Transition, ...]:
    """`ValueError` unless there is one more state than curves."""
    curves = interpolate(given)
    if len(states) != len(curves) + 1:
        raise ValueError(
            "`pfs` and `os` need three states, in the order [stable, progressed, dead], and either "
            f"alone needs two. This trial has {len(states)}."
        )
    edges = ILLNESS_DEATH_EDGES if len(curves) == 2 else ((0, 1),)
    start, risk = np.eye(len(states))[:1], np.ones((1, len(edges)))
    cohort = Cohort(start, risk, np.array(edges, dtype=np.int64), np.arange(len(states)))
    mesh = mesh_for(curves)
    mesh = mesh.refined(_increments(given, curves, cohort, mesh), _is_falling(curves, mesh))
    increments, name = _increments(given, curves, cohort, mesh), Graph(states, ()).name
    return tuple(
        Transition(name(edge), *edge, mesh.hazard(own))
        for edge, own in zip(edges, increments.T, strict=True)
    )


def _is_falling(curves: list[Interpolated], mesh: Mesh) -> Booleans:
    return curves[-1](mesh.ends) - curves[-1].cure > 0.003


def _increments(given: Curves, curves: list[Interpolated], cohort: Cohort, mesh: Mesh) -> Floats:
    """(cell, transition)."""
    alive = curves[-1](mesh.times).clip(1e-300)
    dying = np.maximum(-np.diff(np.log(alive)), 0)
    if len(curves) == 1:
        return dying[:, None]
    free = np.minimum(curves[0](mesh.times), alive)
    share = (free[1:] + free[:-1]) / (alive[1:] + alive[:-1])
    direct = dying / (share + given.death_hazard_ratio * (1 - share))
    usual = np.c_[dying, direct, direct * given.death_hazard_ratio]
    return match(cohort, mesh, usual, np.ones(dying.size), np.array([free, alive])[:, 1:])[0]
