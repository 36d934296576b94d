"""Occupation from sampled paths, for semi-Markov models that have cycles."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from msengine._types import Floats
from msengine.numerics._times import TIME_TOLERANCE
from msengine.parallel._runner import run_blocks
from msengine.predict._process import Process
from msengine.predict._query import Chunk, Start
from msengine.predict._sampler import draw, sample_paths

PATHS = 200_000
_BLOCK = 25_000


def solve_by_sampling(
    process: Process,
    start: Start,
    times: Floats,
    integrated: bool,
    weights: Floats | None,
    seed: int,
) -> Iterator[Chunk]:
    """With `weights`, the paths are drawn from that population and the one chunk is its mean."""
    everyone = np.arange(process.profiles)
    populations = [weights] if weights is not None else (1.0 * (everyone == at) for at in everyone)
    for at, shares in enumerate(populations):
        task = partial(_block_mean, process, shares, start, times, integrated)
        mean = np.mean(run_blocks(task, PATHS, seed, block_size=_BLOCK), axis=0)
        # A value between 0 and `most` has at most this variance; for a state's chance, exactly.
        most = (times - start.time)[:, None] if integrated else 1.0
        error = float(np.sqrt(np.maximum(mean * (most - mean), 0).max() / PATHS))
        if weights is None:
            yield Chunk(everyone[at : at + 1], mean[None], error)
        else:
            yield Chunk.for_all(process.profiles, mean, error)


def _block_mean(
    process: Process,
    shares: Floats,
    start: Start,
    times: Floats,
    integrated: bool,
    block: range,
    rng: np.random.Generator,
) -> Floats:
    size, reach = len(block), times * (1 + TIME_TOLERANCE)
    paths = sample_paths(process, draw(shares, size, rng), start, np.full(size, reach[-1]), rng)
    slot = np.searchsorted(reach, paths.time) * process.states

    def net_arrivals(weights: Floats | None) -> Floats:
        arrive, leave = (
            np.bincount(slot + state, weights, times.size * process.states)
            for state in (paths.target, paths.origin)
        )
        return np.cumsum((arrive - leave).reshape(times.size, -1), axis=0) / size

    occupation = np.bincount(paths.first_state, minlength=process.states) / size + net_arrivals(
        None
    )
    if not integrated:
        return occupation
    return occupation * (times - start.time)[:, None] - net_arrivals(paths.time - start.time)


def sample_each(
    process: Process, start: Start, times: Floats, seed: int, leaving: bool = True
) -> Iterator[Chunk]:
    """Occupation from a few paths per profile: too rough for a curve each, but fit to weigh a mean.

    Without `leaving`, it is the number of entries into each state.
    """
    each, rng = -(-PATHS // process.profiles), np.random.default_rng(seed)
    reach, size = times * (1 + TIME_TOLERANCE), max(min(_BLOCK // each, 2000), 1)
    for profiles in np.split(np.arange(process.profiles), range(size, process.profiles, size)):
        whom = np.repeat(profiles, each)
        paths = sample_paths(process, whom, start, np.full(whom.size, reach[-1]), rng)
        net, slot = (
            np.zeros((profiles.size, times.size, process.states)),
            np.searchsorted(reach, paths.time),
        )
        np.add.at(net[:, 0], (whom - profiles[0], paths.first_state), 1)
        np.add.at(net, (paths.path // each, slot, paths.target), 1)
        np.add.at(net, (paths.path // each, slot, paths.origin), -1 if leaving else 0)
        yield Chunk(profiles, np.cumsum(net, axis=1) / each)
