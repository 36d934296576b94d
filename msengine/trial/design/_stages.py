"""Which endpoints get a hazard ratio, and the stages into which they divide the states."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from msengine._text import listing, suggestion
from msengine._types import Booleans, Integers
from msengine.spec._arm import EVERY_ENDPOINT
from msengine.spec._graph import Graph
from msengine.spec._section import KeyProblem

Endpoints = Mapping[str, tuple[int, ...]]


@dataclass(frozen=True)
class Stages:
    """One endpoint, or two of which the second ends the first, as OS does PFS.

    `of` has, per state, how many of them have happened.
    """

    names: tuple[str, ...]
    ratios: tuple[float, ...]
    of: Integers

    @property
    def last(self) -> int:
        return len(self.names)


def ratios_by_endpoint(
    given: Mapping[str, float], endpoints: Endpoints, graph: Graph
) -> dict[str, float]:
    """Those given, and the same for the other of PFS and OS if only one is. `ValueError` if unfit."""
    named = {name: ratio for name, ratio in given.items() if name != EVERY_ENDPOINT}
    for name in named:
        if name not in endpoints:
            raise KeyProblem((name,), f"there is no such endpoint. {suggestion(name, endpoints)}")
        if problem := _problem(endpoints[name], graph):
            raise KeyProblem((name,), problem)
    able = {name: states for name, states in endpoints.items() if not _problem(states, graph)}
    if EVERY_ENDPOINT in given:
        if not able:
            problems = (f"{name} {_problem(states, graph)}" for name, states in endpoints.items())
            raise ValueError(next(problems, "needs the trial to have `endpoints`. Add them."))
        return dict.fromkeys(able, given[EVERY_ENDPOINT]) | named
    by_states = {endpoints[name]: ratio for name, ratio in named.items()}
    if len(by_states) == 1 and len(kinds := set(able.values())) == 2:
        first, second = (_ended(states, graph) for states in kinds)
        if (first <= second).all() or (second <= first).all():
            by_states = dict.fromkeys(kinds, next(iter(named.values())))
    return {name: by_states[each] for name, each in able.items() if each in by_states} | named


def stages_of(ratios: Mapping[str, float], endpoints: Endpoints, graph: Graph) -> Stages:
    """`ValueError` unless the endpoints are one, or two that are nested."""
    if graph.recurrent.any():
        raise ValueError("needs states that cannot be entered twice. Use `hazard_ratio`.")
    distinct: dict[bytes, str] = {}
    ended = {name: _ended(endpoints[name], graph) for name in ratios}
    for name in sorted(ratios, key=lambda name: -ended[name].sum()):
        twin = distinct.setdefault(ended[name].tobytes(), name)
        if ratios[twin] != ratios[name]:
            raise KeyProblem((name,), f"is the same endpoint as {twin}. Give both one ratio.")
    names = tuple(distinct.values())
    if len(names) > 2:
        raise ValueError(f"can hold for two endpoints, not for {listing(names)}. Name two.")
    if (ended[names[-1]] > ended[names[0]]).any():
        raise ValueError(
            f"needs one of {listing(names)} to end the other, as OS does PFS. Name only one."
        )
    of = np.array([ended[name] for name in names], dtype=np.int64).sum(axis=0)
    return Stages(names, tuple(ratios[name] for name in names), of)


def _ended(states: tuple[int, ...], graph: Graph) -> Booleans:
    """The states of an endpoint, and those that follow them."""
    ended = np.asarray(graph.reaches[list(states)].any(axis=0))
    ended[list(states)] = True
    return ended


def _problem(states: tuple[int, ...], graph: Graph) -> str | None:
    """Why an endpoint's hazard is not that of one falling curve, and what to do."""
    if max(states) >= len(graph.states):
        return "is a response, which `response` sets. Remove it here."
    ended, members = _ended(states, graph), np.isin(np.arange(len(graph.states)), states)
    absorbing = graph.absorbing & ~graph.sources
    entered = [target for origin, target in graph.edges if ended[target] and not ended[origin]]
    others = {*np.flatnonzero(absorbing & ~ended).tolist(), *(s for s in entered if not members[s])}
    if others:
        names = listing([f"'{graph.states[state]}'" for state in sorted(others)])
        return (
            f"has no one hazard ratio, as patients can enter {names} without it. "
            "Use `hazard_ratio` on its transitions."
        )
    return None if entered else "is never reached from another state. Check its states."
