"""Simulating blocks of trials, down to a few numbers for each look."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np

from msengine._errors import MsengineError
from msengine.parallel._runner import block_generator, run_blocks
from msengine.trial.analysis._cuts import cut_times
from msengine.trial.analysis._patients import simulated_trials
from msengine.trial.analysis._statistics import Statistics, analyse, empty_statistics
from msengine.trial.design._design import TrialDesign
from msengine.trial.patients._sampling import Batch, sample_batch

# A batch stays in cache yet rarely needs the GIL; a block is worth sending to another machine.
_PATIENTS_PER_BATCH = 200_000
_BATCHES_PER_BLOCK = 2
_MOST_VALUES = 200_000_000


def batch_size(design: TrialDesign) -> int:
    return max(_PATIENTS_PER_BATCH // design.patients, 1)


def block_size(designs: Sequence[TrialDesign], replicates: int) -> int:
    """With several designs, which take turns by block, small enough that each gets its turn."""
    if len(designs) > 1:
        return -(-replicates // len(designs))
    return batch_size(designs[0]) * max(
        min(_BATCHES_PER_BLOCK, 1_000_000 // designs[0].patients), 1
    )


def run_trials(
    designs: Sequence[TrialDesign],
    replicates: int,
    seed: int,
    workers: int | None,
    executor: Executor | None,
) -> Statistics:
    design, size = designs[0], block_size(designs, replicates)
    if (
        replicates * len(design.analyses) * design.most_looks * (1 + 3 * len(design.arms))
        > _MOST_VALUES
    ):
        raise MsengineError(
            "that many replicates of so many arms and looks would not fit in memory. Ask for fewer."
        )
    task = partial(_block, tuple(designs), size)
    blocks = run_blocks(
        task,
        replicates,
        seed,
        block_size=size,
        workers=workers,
        executor=executor,
        progress="Trials",
    )
    # Each part is freed once joined, so that the results are not held twice.
    return {name: np.concatenate([block.pop(name) for block in blocks]) for name in list(blocks[0])}


def sample_again(
    designs: Sequence[TrialDesign], replicates: int, seed: int, replicate: int
) -> tuple[TrialDesign, Batch, int]:
    """One of the trials of `run_trials`: its design, its batch and its position in that."""
    size = block_size(designs, replicates)
    block, within = divmod(replicate, size)
    design, trials = designs[block % len(designs)], min(size, replicates - block * size)
    drawn = _batches(design, trials, block_generator(seed, block))
    span, batch = next(pair for pair in drawn if within < pair[0].stop)
    return design, batch, within - span.start


def _batches(
    design: TrialDesign, trials: int, rng: np.random.Generator
) -> Iterator[tuple[slice, Batch]]:
    for first in range(0, trials, size := batch_size(design)):
        count = min(size, trials - first)
        yield slice(first, first + count), sample_batch(design, count, rng)


def _block(
    designs: Sequence[TrialDesign], size: int, block: range, rng: np.random.Generator
) -> Statistics:
    _keep_freed_memory()
    design = designs[block.start // size % len(designs)]
    statistics = empty_statistics(design, len(block))
    for span, batch in _batches(design, len(block), rng):
        trials, own = simulated_trials(design, batch), {k: v[span] for k, v in statistics.items()}
        analyse(design.analyses, trials, cut_times(design.cuts, trials), own)
    return statistics


def _keep_freed_memory() -> None:
    """Stop glibc from returning each batch's memory to the system, which costs a fifth of the time.

    It raises its threshold for that to the size of the largest block freed, up to 32 MiB. The array
    is never written, so it takes no memory, and other allocators ignore it.
    """
    np.empty(4_000_000)
