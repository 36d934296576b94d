"""Choosing the solver that is valid for a process."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from msengine._types import Floats, Integers
from msengine.predict._forward import solve_forward
from msengine.predict._monte_carlo import sample_each, solve_by_sampling
from msengine.predict._process import Process
from msengine.predict._query import Chunk, Start
from msengine.predict._renewal import NotSolvable, solve_renewal

_FEW = 2000  # more profiles than this take minutes by the renewal equations


def solve(
    process: Process,
    start: Start,
    times: Floats,
    integrated: bool,
    weights: Floats | None,
    seed: int,
) -> tuple[str, Iterator[Chunk]]:
    """The method's name, and occupation (time spent if `integrated`) at ascending `times`."""
    process = process.reachable_from(np.flatnonzero(start.distribution).tolist())
    entered_later = {transition.target for transition in process.transitions} | set(
        np.flatnonzero(start.entered)
    )
    if all(
        transition.is_markov or transition.origin not in entered_later
        for transition in process.transitions
    ):
        # In a state held since time 0, both clocks show the same time.
        transitions = tuple(replace(transition, reset=False) for transition in process.transitions)
        forward = solve_forward(replace(process, transitions=transitions), start, times, integrated)
        return "forward equations", forward
    with suppress(NotSolvable):
        return "renewal equations", solve_renewal(process, start, times, integrated, weights)
    return "sampled paths", solve_by_sampling(process, start, times, integrated, weights, seed)


def chance_of_state(
    process: Process, start: Start, times: Floats, state: int, seed: int
) -> Iterator[tuple[Integers, Floats]]:
    """Some profiles at a time, with their chance of being in a state: weights for a mean."""
    process = process.leading_to(state)
    method, chunks = solve(process, start, times, False, None, seed)
    if method == "sampled paths" or (method != "forward equations" and process.profiles > _FEW):
        chunks = sample_each(process, start, times, seed)
    return ((chunk.profiles, chunk.values[:, :, state].clip(0)) for chunk in chunks)


def mean_entries(process: Process, start: Start, times: Floats, state: int, seed: int) -> Floats:
    """(profiles, times): how often a state has been entered, being there at the start included."""
    onward = process.reachable_from([transition.target for transition in process.leaving(state)])
    if onward.leaving(state):
        chunks = sample_each(process, start, times, seed, leaving=False)
        return np.concatenate([chunk.values[:, :, state] for chunk in chunks])
    parts = chance_of_state(process.stopped_in([state]), start, times, state, seed)
    return np.concatenate([chance for _, chance in parts])
