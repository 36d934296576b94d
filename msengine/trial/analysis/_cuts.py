"""When each data cut takes place."""

from collections.abc import Sequence

import numpy as np

from msengine._types import Booleans, Floats
from msengine.numerics._ordering import order_statistics
from msengine.trial.analysis._patients import Patients, Trials
from msengine.trial.design._analyses import Analysis
from msengine.trial.design._schedule import Cut
from msengine.trial.design._visits import with_noise


def cut_times(cuts: Sequence[Cut], trials: Trials) -> tuple[Floats, Booleans]:
    """(trials, cuts): the calendar time of each, and whether its counts of events were reached.

    A count that is out of reach is waited for until `max_time`, or else until the last event and
    the last entry are in.
    """
    times = np.tile([float(cut.time) for cut in cuts], (len(trials.entry), 1))
    reached = np.ones(times.shape, dtype=bool)
    for at, cut in enumerate(cuts):
        due = [times[:, at], *(times[:, earlier] + gap for earlier, gap in cut.after.items())]
        if cut.min_follow_up is not None:
            due.append(trials.entry.max(axis=1) + cut.min_follow_up)
        for name, count in cut.counts.items():
            patients = trials.analysed[name]
            found = order_statistics(patients.calendar, np.array([count]))[:, 0]
            reached[:, at] &= np.isfinite(found) & (found <= with_noise(cut.max_time))
            if cut.max_time == np.inf and not np.isfinite(found).all():
                found = np.where(np.isfinite(found), found, _last_news(patients))
            due.append(found)
        times[:, at] = np.minimum(np.max(due, axis=0), cut.max_time)
    return times, reached


def look_times(analysis: Analysis, times: Floats) -> Floats:
    """From `cut_times`. A look whose cut comes before that of an earlier look waits for it."""
    return np.maximum.accumulate(times[..., list(analysis.cuts)], axis=-1)


def _last_news(patients: Patients) -> Floats:
    happened = np.isfinite(patients.calendar)
    return np.asarray(np.where(happened, patients.calendar, patients.entry).max(axis=1))
