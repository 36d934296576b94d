"""A last transition whose wait is one of a few values: its exits are the entries, delayed."""

import numpy as np

from msengine._types import Floats, Integers
from msengine.numerics import compiled
from msengine.predict._mesh import is_pure_step
from msengine.predict._process import Transition


def has_fixed_waits(transition: Transition) -> bool:
    """Whether the wait for a transition takes one of a few values, whenever the state was entered."""
    return bool(
        transition.is_same_at_every_entry and transition.jumps.size and is_pure_step(transition)
    )


def gone_after_fixed_waits(
    times: Floats, transition: Transition, profiles: Integers, nodes: Floats, cells: Floats
) -> Floats:
    """Of those who entered within cells, who has left by each time: a sum over the waits."""
    if not cells.any():
        return np.zeros((profiles.size, times.size))
    staying = np.exp(-transition.cumulative(transition.jumps[None], profiles, np.zeros(1)))
    chances = np.broadcast_to(
        -np.diff(staying, prepend=1.0), (profiles.size, transition.jumps.size)
    )
    entries = np.pad(np.cumsum(cells, axis=1), ((0, 0), (1, 0)))
    return _delayed(nodes, entries.T.copy(), transition.jumps, chances.T.copy(), times).T


@compiled
def _delayed(nodes: Floats, entries: Floats, waits: Floats, chances: Floats, t: Floats) -> Floats:
    """The entries by each time less each wait, taken as linear between nodes, times its chance."""
    gone = np.zeros((t.size, entries.shape[1]))
    for at in range(t.size):
        for wait in range(np.searchsorted(waits, t[at] - nodes[0])):
            latest = t[at] - waits[wait]
            cell = min(max(np.searchsorted(nodes, latest), 1), nodes.size - 1)
            share = (latest - nodes[cell - 1]) / (nodes[cell] - nodes[cell - 1])
            for profile in range(entries.shape[1]):
                entered = (1 - share) * entries[cell - 1, profile] + share * entries[cell, profile]
                gone[at, profile] += chances[wait, profile] * entered
    return gone
