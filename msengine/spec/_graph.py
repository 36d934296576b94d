"""States, transitions and endpoints, checked against each other."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msengine._text import suggestion
from msengine._types import Booleans, Floats, Integers
from msengine.spec._source import KeyPath, Source

MOST_STATES = 200
MOST_TRANSITIONS = 2000

Edge = tuple[int, int]


@dataclass(frozen=True)
class Graph:
    """The states by name, and each transition as a pair of positions among them."""

    states: tuple[str, ...]
    edges: tuple[Edge, ...]

    @cached_property
    def transitions(self) -> tuple[str, ...]:
        """The names of the edges."""
        return tuple(self.name(edge) for edge in self.edges)

    @cached_property
    def index(self) -> Integers:
        """The position of the transition between two states, or -1."""
        index = np.full((len(self.states), len(self.states)), -1)
        for position, edge in enumerate(self.edges):
            index[edge] = position
        return index

    @cached_property
    def absorbing(self) -> Booleans:
        """Whether no transition leaves a state."""
        return np.asarray((self.index < 0).all(axis=1))

    @cached_property
    def sources(self) -> Booleans:
        """Whether no transition leads to a state."""
        return np.asarray((self.index < 0).all(axis=0))

    @cached_property
    def reaches(self) -> Booleans:
        """Whether one or more moves lead from one state to another."""
        reaches = self.index >= 0
        for via in range(len(self.states)):
            reaches |= reaches[:, [via]] & reaches[[via], :]
        return reaches

    @property
    def recurrent(self) -> Booleans:
        """Whether a state can be left and entered again."""
        return self.reaches.diagonal()

    def name(self, edge: Edge) -> str:
        """A transition's name.

        Parameters
        ----------
        edge
            The positions of its origin and target.

        Examples
        --------
        >>> Graph(("alive", "dead"), ((0, 1),)).name((0, 1))
        'alive -> dead'
        """
        return f"{self.states[edge[0]]} -> {self.states[edge[1]]}"


def tidy_transition(name: object) -> str:
    """`a->b` as `a -> b`."""
    arrows = str(name).replace("\N{RIGHTWARDS ARROW}", "->")
    return " -> ".join(part.strip() for part in arrows.split("->"))


def read_states(states: Sequence[str] | None, source: Source) -> tuple[str, ...]:
    if not states or not 2 <= len(states) <= MOST_STATES:
        raise source.error(("states",), f"list 2 to {MOST_STATES} states, as in [alive, dead].")
    for position, state in enumerate(states):
        if state in states[:position]:
            raise source.error(("states", position), f"'{state}' is listed twice. Keep one.")
        if "," in state or "->" in state:
            raise source.error(("states", position), "a state has no ',' or '->' in its name.")
    return tuple(states)


def find_state(state: str, states: Sequence[str], source: Source, at: KeyPath) -> int:
    if state not in states:
        raise source.error(at, f"'{state}' is not one of the states. {suggestion(state, states)}")
    return states.index(state)


def read_transitions(
    keys: Iterable[str],
    states: Sequence[str],
    source: Source,
    at: KeyPath,
    named: Mapping[str, Sequence[Edge]] | None = None,
) -> dict[str, list[Edge]]:
    """The transitions that each key stands for. `named` holds keys that a layout offers."""
    found: dict[str, list[Edge]] = {}
    seen: set[Edge] = set()
    for key in keys:
        here = (*at, key)
        found[key] = []
        for part in map(tidy_transition, key.split(",")):
            if named and part in named:
                found[key] += named[part]
            elif len(ends := part.split(" -> ")) == 2:
                origin, target = (find_state(end, states, source, here) for end in ends)
                found[key].append((origin, target))
            else:
                other = f" Or use {' or '.join(named)}." if named else ""
                raise source.error(here, f"write a transition as 'FROM -> TO'.{other}")
        for origin, target in found[key]:
            name = f"{states[origin]} -> {states[target]}"
            if origin == target:
                raise source.error(here, f"'{name}' goes nowhere. Repeats need a state each.")
            if (origin, target) in seen:
                raise source.error(here, f"'{name}' is given twice. Keep one.")
            seen.add((origin, target))
    if len(seen) > MOST_TRANSITIONS:
        raise source.error(at, f"a model has at most {MOST_TRANSITIONS:,} transitions.")
    return found


def read_endpoints(
    endpoints: Mapping[str, Sequence[str]], states: Sequence[str], source: Source
) -> dict[str, tuple[int, ...]]:
    found = {}
    for name, members in endpoints.items():
        at = ("endpoints", name)
        if not members:
            raise source.error(at, "list the states that end it, as in [dead].")
        found[name] = tuple(sorted({find_state(state, states, source, at) for state in members}))
    return found


def read_initial(initial: Mapping[str, float], states: Sequence[str], source: Source) -> Floats:
    shares = np.zeros(len(states))
    for state, share in initial.items():
        shares[find_state(state, states, source, ("initial", state))] = share
    if abs(shares.sum() - 1) > 1e-6:
        raise source.error(("initial",), f"must sum to 1, not {shares.sum():g}.")
    return shares / shares.sum()
