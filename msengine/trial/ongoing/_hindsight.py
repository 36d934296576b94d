"""What really came after the cut-off, where `data.cutoff` hid it from the fit."""

from dataclasses import dataclass, replace

import numpy as np

from msengine._types import Floats
from msengine.history._build import written_out
from msengine.trial.ongoing._futures import dates_of_cuts
from msengine.trial.ongoing._present import joined
from msengine.trial.ongoing._standing import Standing, whole_record
from msengine.trial.ongoing._targets import Targets


@dataclass(frozen=True)
class Hindsight:
    """By tally the dates of all `events`, and the `times` of the cuts: NaN if not by the `end`."""

    events: dict[str, Floats]
    times: Floats
    end: float


def hindsight(standing: Standing, targets: Targets) -> Hindsight | None:
    wholes = [cohort.uncut for cohort in standing.cohorts.values()]
    parts = [whole_record(written_out(whole)) for whole in wholes if whole is not None]
    if not parts:
        return None
    present, calendar = joined(parts), standing.calendar
    end = float(calendar.on_the_day(present.entry + present.alive_until).max())
    if end <= standing.cutoff + calendar.leeway(standing.cutoff):
        return None
    group = np.repeat(np.arange(len(parts)), [part.size for part in parts])
    later = replace(standing, present=present, group=group)
    events = {name: tally.dates(later) for name, tally in targets.tallies.items()}
    nothing = dict.fromkeys(events, np.empty((1, 0)))
    times = dates_of_cuts(targets.cuts, events, nothing, present.entry.max(keepdims=True))[0][0]
    return Hindsight(events, np.where(times <= end, times, np.nan), end)
