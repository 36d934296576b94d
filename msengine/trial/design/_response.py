"""Response as a state that changes neither PFS nor OS.

Patients in the first state respond at a constant rate until a time `by`, and then have the hazards
that they would have had anyway.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from msengine._types import Floats
from msengine.hazards import PiecewiseConstant
from msengine.predict._process import Transition
from msengine.spec._arm import Response
from msengine.spec._graph import Graph
from msengine.spec._section import source_of
from msengine.spec._source import KeyPath
from msengine.spec._trial import TrialSpec
from msengine.trial.design._arms import Subgroup, ancestry
from msengine.trial.design._population import occupation
from msengine.trial.design._stages import Endpoints

RESPONDED, RESPONSE_RATE = "responded", "ORR"
# Finer near 0, where the responses are if nearly everyone has one.
_GRID = np.linspace(0, 1, 301) ** 3


def responses_given(
    spec: TrialSpec, name: str, stratum: str | None
) -> Iterator[tuple[KeyPath, Response]]:
    """Those that bear on an arm in a stratum, the nearest first."""
    for link in ancestry(spec, name):
        arm = spec.arms[link]
        if (own := arm.strata.get(stratum or "")) and own.response:
            yield ("arms", link, "strata", str(stratum), "response"), own.response
        if arm.response:
            yield ("arms", link, "response"), arm.response


def first_response(spec: TrialSpec) -> KeyPath | None:
    """The first `response` key of a spec."""
    cells = ((name, stratum) for name in spec.arms for stratum in spec.strata or [None])
    return next((at for cell in cells for at, _ in responses_given(spec, *cell)), None)


@dataclass(frozen=True)
class Responses:
    """The `response` keys of a trial whose graph is `plain` without them. The new state comes last."""

    spec: TrialSpec
    plain: Graph
    control: Sequence[Subgroup]

    @classmethod
    def of(cls, spec: TrialSpec, graph: Graph, control: Sequence[Subgroup]) -> "Responses | None":
        if (at := first_response(spec)) is None:
            return None
        if RESPONDED in graph.states:
            problem = f"adds the state '{RESPONDED}' itself. Remove one or the other."
            raise source_of(spec).error(at, problem)
        if not graph.sources[0] or graph.absorbing[0]:
            problem = f"needs patients to leave '{graph.states[0]}', the first state, for good."
            raise source_of(spec).error(at, f"{problem} Type a state of response with its hazards.")
        return cls(spec, graph, control)

    @property
    def states(self) -> tuple[str, ...]:
        return (*self.plain.states, RESPONDED)

    @property
    def graph(self) -> Graph:
        new, edges = len(self.plain.states), self.plain.edges
        onward = ((new, target) for origin, target in edges if origin == 0)
        return Graph(self.states, (*edges, (0, new), *onward))

    def with_endpoint(self, endpoints: Endpoints) -> dict[str, tuple[int, ...]]:
        own = (len(self.plain.states),)
        if endpoints.get(RESPONSE_RATE, own) != own:
            raise source_of(self.spec).error(
                ("endpoints", RESPONSE_RATE), "is the endpoint that `response` adds. Rename it."
            )
        return {**endpoints, RESPONSE_RATE: own}

    def added(self, name: str, stratum: str | None, subgroups: list[Subgroup]) -> list[Subgroup]:
        source, given = source_of(self.spec), list(responses_given(self.spec, name, stratum))
        if not given:
            where = f" in the stratum '{stratum}'" if self.spec.arms[name].strata else ""
            problem = f"is required{where}, as other patients have one. 0 will do."
            raise source.error(("arms", name, "response"), problem)
        at, probability = given[0][0], given[0][1].probability
        given += responses_given(self.spec, next(iter(self.spec.arms)), stratum)
        if (by := next((each.by for _, each in given if each.by), None) or self._usual_by) is None:
            raise source.error((*at, "by"), "is required, as the control has no median PFS.")
        times = by * _GRID
        waiting = np.diff(_in_first_state(subgroups, times, integrated=True)) / np.diff(times)

        def excess(rate: float) -> float:
            return float(-np.diff(np.exp(-rate * times)) @ waiting - probability)

        if excess(fastest := 1e5 / by) <= 0:
            problem = (
                f"only {excess(fastest) + probability:.1%} of patients are in "
                f"'{self.states[0]}' long enough to respond. Lower it."
            )
            raise source.error((*at, "probability"), problem)
        rate = brentq(excess, 0, fastest, xtol=1e-300, rtol=1e-12, maxiter=500)
        hazard = PiecewiseConstant(np.array([rate, 0.0]), np.array([by]))
        return [self._with_state(each, hazard, at) for each in subgroups]

    def _with_state(self, subgroup: Subgroup, hazard: PiecewiseConstant, at: KeyPath) -> Subgroup:
        new, name, process = len(self.plain.states), self.graph.name, subgroup.process
        onward = [
            replace(each, name=name((new, each.target)), origin=new, reset=False)
            for each in process.leaving(0)
        ]
        if not all(each.is_markov for each in onward):
            problem = f"cannot go with a hazard out of '{self.states[0]}' that uses its entry time."
            raise source_of(self.spec).error(at, problem)
        transitions = (*process.transitions, Transition(name((0, new)), 0, new, hazard), *onward)
        process = replace(process, states=new + 1, transitions=transitions)
        return replace(subgroup, process=process, initial=np.r_[subgroup.initial, 0.0])

    @cached_property
    def _usual_by(self) -> float | None:
        """Half the median stay of the control's patients in the first state."""
        low, high = 1e-9, 1e9
        for _ in range(6):
            times = np.geomspace(low, high, 33)
            staying = _in_first_state(self.control, np.r_[0.0, times])
            if not (gone := staying[1:] <= staying[0] / 2).any():
                return None
            first = max(int(np.argmax(gone)), 1)
            low, high = times[first - 1 : first + 1]
        return float(high / 2)


def _in_first_state(
    subgroups: Sequence[Subgroup], times: Floats, integrated: bool = False
) -> Floats:
    later = range(1, subgroups[0].process.states)
    stopped = (each.stopped_in(later) for each in subgroups)
    return np.sum([occupation(each, times, 0, integrated)[0][:, 0] for each in stopped], axis=0)
