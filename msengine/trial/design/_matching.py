"""Transition hazards that give a cohort the PFS and OS curves that are asked for.

Cell by cell, deaths before progression get the hazard that is preferred for them; progression makes
up the rest of the fall in PFS, and deaths after progression the rest of the fall in OS. Where that
would take a negative or a boundless rate, the deaths before progression give way. So the curves are
met wherever PFS is below OS. Where it is not, PFS follows OS.
"""

import math
from dataclasses import dataclass

import numpy as np

from msengine._types import Booleans, Floats, Integers
from msengine.numerics import compiled
from msengine.predict._propagate import _flow
from msengine.trial.design._mesh import Mesh

FREE, PROGRESSED, DEAD = 0, 1, 2
# The kinds of transition. Those within one of the three stages keep their hazards.
WITHIN, PROGRESSION, DIRECT_DEATH, LATER_DEATH = 0, 1, 2, 3

# Bounds on the hazard gathered in a cell. The least is not 0, so that it can be scaled up again.
_LEAST, _BRISK, _CERTAIN = 1e-14, 2.0, 50.0
_NOBODY = 1e-12
_MOST_ROUNDS = 100


@dataclass(frozen=True)
class Cohort:
    """`mass` is (profile, state) at time 0, and `risk` (profile, transition) multiplies the hazards.

    `edges` is (transition, 2), and `stages` has each state's stage.
    """

    mass: Floats
    risk: Floats
    edges: Integers
    stages: Integers

    @property
    def kinds(self) -> Integers:
        origin, target = self.stages[self.edges].T
        return np.where(origin == target, WITHIN, origin + target)


def match(
    cohort: Cohort, mesh: Mesh, usual: Floats, direct_ratio: Floats, curves: Floats
) -> tuple[Floats, Floats]:
    """The hazards gathered as (cell, transition), and the curves that they give.

    `curves` is (2, cell): PFS and OS at each cell's end. Transitions of one kind keep the proportions
    of their `usual` hazards, and deaths before progression prefer those times `direct_ratio`.
    """
    kinds, shapes = cohort.kinds, np.array(usual, dtype=float, order="C")
    largest = np.zeros((4, len(usual)))
    for kind in (PROGRESSION, DIRECT_DEATH, LATER_DEATH):
        own = usual[:, kinds == kind]
        largest[kind] = own.max(axis=1, initial=0.0)
        top = largest[kind][:, None]
        shapes[:, kinds == kind] = np.divide(own, top, out=np.ones(own.shape), where=top > 0)
    fastest = np.clip(4 * largest[LATER_DEATH], _BRISK, _CERTAIN)
    fastest[mesh.is_jump | (DIRECT_DEATH not in kinds)] = _CERTAIN
    goals = np.c_[curves.min(axis=0), curves[1], largest[DIRECT_DEATH] * direct_ratio, fastest]
    origin, target = np.ascontiguousarray(cohort.edges.T)
    tolerance = 1e-11 if len(cohort.mass) == 1 else 1e-5
    reached = np.empty((2, len(usual)))
    _march(
        np.array([cohort.mass, cohort.mass], order="C"),
        np.ascontiguousarray(cohort.risk),
        cohort.stages,
        origin,
        target,
        kinds,
        mesh.is_jump,
        np.ascontiguousarray(goals),
        tolerance,
        shapes,
        reached,
    )
    return np.where(shapes > 100 * _LEAST, shapes, 0.0), reached


@compiled
def _march(
    masses: Floats,
    risk: Floats,
    stages: Integers,
    origin: Integers,
    target: Integers,
    kinds: Integers,
    is_jump: Booleans,
    goals: Floats,
    tolerance: float,
    shapes: Floats,
    reached: Floats,
) -> None:
    """Scales `shapes` in place. A row of `goals` has PFS, OS, and the preferred scale of direct deaths
    and the highest of later ones. Each cell aims at the curves themselves, so errors do not add up.

    `masses` has the cohort twice, to hold it before and after a cell.
    """
    mass, after, flows, left = masses[0], masses[1], np.empty(4), np.empty(3)
    scales = np.empty((2, 4))  # each search starts from the last one for a cell of its sort
    for kind in range(4):
        scales[0, kind] = scales[1, kind] = 1.0
    _by_stage(mass, stages, left)
    for cell in range(len(goals)):
        free, alive = left[FREE], left[FREE] + left[PROGRESSED]
        ending, dying = free - goals[cell, 0], alive - goals[cell, 1]
        ending = ending if ending > _NOBODY * free else 0.0
        dying = dying if dying > _NOBODY * alive else 0.0
        scale, shape = scales[1 if is_jump[cell] else 0], shapes[cell]
        for round_ in range(_MOST_ROUNDS):
            _cross(mass, risk, origin, target, kinds, shape, scale, is_jump[cell], after, flows)
            _by_stage(after, stages, left)
            better = _improve(scale, flows, free, left[PROGRESSED], ending, dying, goals[cell])
            change = 0.0
            for kind in range(1, 4):
                change += abs(better[kind - 1] / scale[kind] - 1) * flows[kind]
            if change <= tolerance * (ending + dying) or round_ == _MOST_ROUNDS - 1:
                break
            scale[PROGRESSION], scale[DIRECT_DEATH], scale[LATER_DEATH] = better
        for k in range(kinds.size):
            # Where nobody is at risk, the search has nothing to say.
            shape[k] *= scale[kinds[k]] if kinds[k] == WITHIN or flows[kinds[k]] > 0 else 0.0
        reached[0, cell], reached[1, cell] = left[FREE], left[FREE] + left[PROGRESSED]
        mass, after = after, mass


@compiled
def _by_stage(mass: Floats, stages: Integers, totals: Floats) -> None:
    totals[FREE] = totals[PROGRESSED] = totals[DEAD] = 0.0
    for profile in range(len(mass)):
        for state in range(stages.size):
            totals[stages[state]] += mass[profile, state]


@compiled
def _cross(
    mass: Floats,
    risk: Floats,
    origin: Integers,
    target: Integers,
    kinds: Integers,
    shape: Floats,
    scale: Floats,
    is_jump: bool,
    after: Floats,
    flows: Floats,
) -> None:
    """One cell, as in the forward equations. Writes the mass `after` it and the `flows` by kind."""
    states = mass.shape[1]
    step, exposed, work = np.empty(kinds.size), np.empty(states), np.empty((3, states))
    now = np.empty(states)
    for kind in range(4):
        flows[kind] = 0.0
    for profile in range(len(mass)):
        for state in range(states):
            now[state], exposed[state] = mass[profile, state], 0.0
        for k in range(kinds.size):
            step[k] = shape[k] * scale[kinds[k]] * risk[profile, k]
        if is_jump:
            for k in range(kinds.size):
                exposed[origin[k]] += step[k]
            for state in range(states):
                if exposed[state] > 0:
                    leaving = -now[state] * math.expm1(-exposed[state])
                    now[state] -= leaving
                    exposed[state] = leaving / exposed[state]
            for k in range(kinds.size):
                now[target[k]] += step[k] * exposed[origin[k]]
        else:
            _flow(now, exposed, 1.0, origin, target, step, work)
        for k in range(kinds.size):
            flows[kinds[k]] += step[k] * exposed[origin[k]]
        for state in range(states):
            after[profile, state] = now[state]


@compiled
def _improve(
    scale: Floats,
    flows: Floats,
    free: float,
    progressed: float,
    ending: float,
    dying: float,
    goal: Floats,
) -> tuple[float, float, float]:
    """Scales that come nearer to `ending` PFS events and `dying` deaths than those that gave `flows`."""
    per_progression = per_death = 0.0
    if free > _NOBODY:
        # The flows that one unit of each scale would give, once PFS falls as it should.
        exposure = _exposure(ending / free)
        exposure /= _exposure((flows[PROGRESSION] + flows[DIRECT_DEATH]) / free)
        per_progression = exposure * flows[PROGRESSION] / scale[PROGRESSION]
        per_death = exposure * flows[DIRECT_DEATH] / scale[DIRECT_DEATH]
    direct, later, most = min(per_death * goal[2], min(ending, dying)), 0.0, 0.0
    if flows[LATER_DEATH] > 0:
        at_risk = flows[LATER_DEATH] + progressed
        speed = _gathered(flows[LATER_DEATH] / at_risk) / scale[LATER_DEATH]
        most = -at_risk * math.expm1(-speed * goal[3])
        later = min(_gathered((dying - direct) / at_risk) / speed, goal[3])
    if per_death > 0:
        direct = max(direct, min(dying - most, ending))
    return (
        min(max((ending - direct) / max(per_progression, 1e-300), _LEAST), _CERTAIN),
        min(max(direct / max(per_death, 1e-300), _LEAST), _CERTAIN),
        max(later, _LEAST),
    )


@compiled
def _gathered(share: float) -> float:
    """The hazard that takes this share of those at risk."""
    return -math.log1p(-min(share, 1 - 1e-15))


@compiled
def _exposure(share: float) -> float:
    """The mean part of a cell that is spent at risk, if this share leaves in it."""
    return share / _gathered(share) if share > 0 else 1.0
