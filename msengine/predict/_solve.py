"""Choosing the solver that is valid for a process."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from msengine._types import Floats
from msengine.predict._forward import solve_forward
from msengine.predict._monte_carlo import solve_by_sampling
from msengine.predict._process import Process
from msengine.predict._query import Chunk, Start
from msengine.predict._renewal import NotSolvable, solve_renewal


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
    entered_later = {move.target for move in process.moves} | set(np.flatnonzero(start.entered))
    if all(move.is_markov or move.origin not in entered_later for move in process.moves):
        # In a state held since time 0, both clocks show the same time.
        moves = tuple(replace(move, reset=False) for move in process.moves)
        forward = solve_forward(replace(process, moves=moves), start, times, integrated)
        return "forward equations", forward
    with suppress(NotSolvable):
        return "renewal equations", solve_renewal(process, start, times, integrated, weights)
    return "sampled paths", solve_by_sampling(process, start, times, integrated, weights, seed)
