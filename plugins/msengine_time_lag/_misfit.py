"""Whether a ratio of 1 and then one other fits: hazards may cross, or an effect wane or grow."""

from typing import NamedTuple

import numpy as np

from msengine.plugin import Floats, Integers
from msengine_time_lag._counts import Counts
from msengine_time_lag._covariates import Expansion
from msengine_time_lag._likelihood import log_ratio

_BLOCKS, _LEAST_EVENTS, _SIMULATIONS = 16, 10, 1999
# Added to the likelihood ratio of hazards that cross, which mislead a trial the most.
_HEAD_START = 3.0


class Misfit(NamedTuple):
    """The test, and the best fit with one more step: its `ratios` from each of its `times` on."""

    p_value: float
    times: Floats
    ratios: Floats


def one_more_step(counts: Counts, lag: float, beta: float, rng: np.random.Generator) -> Misfit:
    """The likelihood ratio of two free ratios after any lag, 0 included, against one.

    It is taken to second order about the fit, on blocks of events, whose scores are then normal.
    """
    first, events = int(np.argmax(counts.times > lag)), counts.events.sum(axis=0)
    blocks = int(min(_BLOCKS, events.sum() // _LEAST_EVENTS))
    levels = np.linspace(0, events.sum(), max(blocks, 1), endpoint=False)
    starts = np.union1d(np.searchsorted(events.cumsum(), levels, side="right"), [first])
    if starts.size < 2:
        return Misfit(np.nan, np.empty(0), np.empty(0))
    local = Expansion.about(counts, first, beta)
    # Partly the observed scatter, against skewness, as in the tests of the lag and the ratio.
    information = -np.diff((2 * local.information + local.scatter)[starts] / 3, append=0.0)
    expected = beta * information * (starts >= first)
    noise = rng.standard_normal((_SIMULATIONS, starts.size)) * np.sqrt(information.clip(0))
    scores = expected + np.vstack([-np.diff(local.score[starts], append=0.0), noise])
    gain, pair = _gain(scores, information)
    early, late = starts[pair]
    parts = slice(early, late), slice(late, None)
    return Misfit(
        float(np.mean(gain >= gain[0] - 1e-9)),
        np.r_[0.0, counts.times][[early, late]],
        np.exp([log_ratio(counts.take(part))[0] for part in parts]),
    )


def _gain(scores: Floats, information: Floats) -> tuple[Floats, Integers]:
    """Per row of blocks' `scores`; and the blocks at which the first row's two ratios start."""
    total, known = np.cumsum(scores[:, ::-1], axis=1)[:, ::-1], np.cumsum(information[::-1])[::-1]
    early, late = np.triu_indices(known.size, 1)
    # Half an event's worth of information more keeps a block with one arm at risk from deciding.
    one = total**2 / (known + 0.125)
    between = total[:, early] - total[:, late]
    two = between**2 / (known[early] - known[late] + 0.125) + one[:, late]
    two += _HEAD_START * ((early == 0) & (between * total[:, late] < 0))
    best = int(np.argmax(two[0]))
    return two.max(axis=1) - one.max(axis=1), np.array([early[best], late[best]])
