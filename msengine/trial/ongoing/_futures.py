"""Many futures of a running trial: the dates of its events, and of its cuts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import cycle, pairwise, repeat

import numpy as np
from numpy.typing import NDArray

from msengine._types import Booleans, Floats, Integers
from msengine.estimate._draws import drawn_hazards
from msengine.estimate._refits import with_uncertainty
from msengine.files._cells import code
from msengine.formula._profiles import NOBODY_IN_PARTICULAR, Profiles
from msengine.model._process import process_of, transitions_of
from msengine.numerics._random import exponentials
from msengine.predict._process import Process, as_intensities
from msengine.trial.analysis._cuts import cut_times
from msengine.trial.analysis._patients import Patients, Trials
from msengine.trial.design._cells import apportion
from msengine.trial.design._schedule import Cut
from msengine.trial.ongoing._assumptions import Assumptions, Rate
from msengine.trial.ongoing._paths import continue_paths
from msengine.trial.ongoing._present import joined, newcomers
from msengine.trial.ongoing._recording import as_recorded, event_times, is_survival, lost_times
from msengine.trial.ongoing._standing import Standing
from msengine.trial.ongoing._targets import Targets

# A batch of futures shares its hazards, its rates and the covariates of its new patients.
HAZARD_DRAWS, _FEWEST_BATCHES = 400, 50
_PATHS_AT_ONCE = 200_000
# Paths that can go round a cycle for ever are followed for this multiple of the follow-up.
_FURTHEST = 50


@dataclass(frozen=True)
class Futures:
    """By tally, the calendar times of the events so far, and (draws, patients) of those to come.

    `times` and `reached` are (draws, cuts). `beyond` has, per cut, the share of the time at risk
    until then that lies past the fit's follow-up.
    """

    past: dict[str, Floats]
    ahead: dict[str, NDArray[np.float32]]
    times: Floats
    reached: Booleans
    beyond: Floats

    def counts(self, name: str, times: Floats) -> Integers:
        """(draws, times): the events by each of some ascending times."""
        # Past the noise of single precision, for events that fall on a day.
        ends, ahead = times * (1 + 2e-7), self.ahead[name]
        counts, step = [], max(_PATHS_AT_ONCE // max(ahead.shape[1], ends.size), 1)
        for part in (ahead[start : start + step] for start in range(0, len(ahead), step)):
            cells = np.searchsorted(ends, part) + (ends.size + 1) * np.arange(len(part))[:, None]
            each = np.bincount(cells.ravel(), minlength=(ends.size + 1) * len(part))
            counts.append(each.reshape(len(part), -1)[:, :-1].cumsum(axis=1))
        return np.concatenate(counts) + np.searchsorted(self.past[name], ends, side="right")


@dataclass(frozen=True)
class _Seen:
    """Of one tally: the events' `calendar` times (draws, patients), and of the first draw alone
    each patient's `entry` and time at risk, which counts from there."""

    since: Floats
    until: Floats
    entry: Floats
    calendar: Floats


class _Group:
    """One group's patients who can still have an event, and after them those yet to enter."""

    def __init__(self, standing: Standing, targets: Targets, at: int, to_come: int) -> None:
        self.name, self.cohort = list(standing.cohorts.items())[at]
        self.standing, self.targets, self.at, self.to_come = standing, targets, at, to_come
        self.model = standing.results.models[self.name]
        own = (standing.group == at) & standing.follow_up.survival.followed
        self.present = standing.present.take(own)
        self.is_open = {}
        for name, tally in targets.tallies.items():
            is_open = np.isinf(standing.event_dates(self.present, tally.states))
            if not is_survival(standing.graph, tally.states):
                is_open &= standing.follow_up.states.followed[own]
            self.is_open[name] = is_open & tally.rows[at][self.present.row]
        # New patients are like those who have entered, as they then were.
        cohort, usual = self.cohort, int(self.model.initial.argmax())
        self.donors = standing.present.subject[standing.group == at]
        self.first_states = np.where(cohort.first_time == 0, cohort.first_state, usual)
        self.everyone = joined([self.present, newcomers(np.full(to_come, usual), self.states)])

    @property
    def states(self) -> int:
        return len(self.standing.graph.states)

    def processes(self, count: int | None) -> Iterator[Process]:
        """`count` draws of the hazards, or with None the estimates again and again."""
        profiles, results = NOBODY_IN_PARTICULAR, self.standing.results
        if self.model.columns:
            rows = np.r_[self.present.row, self.cohort.first_row]
            profiles = Profiles(self.cohort.covariates, rows)
        if count is None:
            yield from repeat(process_of(self.model, {0.0: profiles}))
        elif replicates := (results := with_uncertainty(results)).bootstrap.replicates:
            yield from (process_of(own[self.name], {0.0: profiles}) for own in cycle(replicates))
        else:
            transitions = transitions_of(self.model, {0.0: profiles})
            for hazards in drawn_hazards(results, self.name, count):
                drawn = [replace(t, hazard=h) for t, h in zip(transitions, hazards, strict=True)]
                yield Process(self.states, as_intensities(drawn), profiles.rows.size)

    def go_on(
        self,
        process: Process,
        assumed: Assumptions,
        rates: dict[str | None, float],
        arrivals: Floats,
        rng: np.random.Generator,
    ) -> dict[str, _Seen]:
        """`arrivals` is (draws, to come). `rates` of loss are by endpoint, and None's for all."""
        draws, size, everyone = len(arrivals), self.present.size, self.everyone
        donors = rng.choice(self.donors, self.to_come)
        if (self.first_states[donors] != everyone.state[size:]).any():
            everyone = joined([self.present, newcomers(self.first_states[donors], self.states)])
        profiles = np.r_[np.arange(size), size + donors] if self.model.columns else None
        until = _FURTHEST * self.standing.present.so_far.max()
        entered = continue_paths(process, profiles, everyone, draws, rng, until)
        visits = assumed.visits and assumed.visits.drawn((draws, everyone.size), rng)
        recorded = as_recorded(entered, everyone, self.standing.graph, visits)
        lost = lost_times(
            everyone.alive_until, np.ones(everyone.size, bool), rates[None], draws, rng
        )
        entry = np.hstack([np.broadcast_to(self.present.entry, (draws, size)), arrivals])
        outcomes, seen = {}, {}
        for name, tally in self.targets.tallies.items():
            if tally.endpoint not in outcomes:
                own = lost
                if rate := rates.get(tally.endpoint):
                    own = np.minimum(
                        lost, everyone.alive_until + exponentials(rng, entry.shape, rate)
                    )
                outcomes[tally.endpoint] = event_times(recorded, tally.states, own)
            time, event = outcomes[tally.endpoint]
            counts = np.r_[self.is_open[name], tally.rows[self.at][self.cohort.first_row[donors]]]
            calendar = np.where(event & counts, entry + time, np.inf)
            seen[name] = _Seen(
                everyone.alive_until, np.where(counts, time[0], 0.0), entry[0], calendar
            )
        return seen


def simulate_futures(
    standing: Standing,
    targets: Targets,
    assumed: Assumptions,
    draws: int,
    uncertainty: bool,
    rng: np.random.Generator,
) -> Futures:
    shares = _shares_to_come(standing, targets, assumed.intake.patients)
    groups = [_Group(standing, targets, at, count) for at, count in enumerate(shares.tolist())]
    width = sum(group.everyone.size for group in groups)
    batches = (standing.results.spec.draws or HAZARD_DRAWS) if uncertainty else _FEWEST_BATCHES
    batches = max(batches, -(-draws * width // _PATHS_AT_ONCE))
    edges = np.linspace(0, draws, min(batches, draws) + 1).astype(int)
    estimated = uncertainty and any(each.estimator for each in standing.results.first.transitions)
    processes = [group.processes(edges.size - 1 if estimated else None) for group in groups]

    past = {name: tally.dates(standing) for name, tally in targets.tallies.items()}
    cuts = targets.cuts
    ahead = {name: np.empty((draws, width), np.float32) for name in past}
    times, reached = np.empty((draws, len(cuts))), np.empty((draws, len(cuts)), dtype=bool)
    at_risk = np.zeros((2, len(cuts)))

    def value(rate: Rate) -> float:
        return rate.draw(rng) if uncertainty else rate.value

    for start, stop in pairwise(edges.tolist()):
        rates = {None: value(assumed.dropout)} | {
            n: value(r) for n, r in assumed.further_loss.items()
        }
        waits = assumed.intake.waits(stop - start, value(assumed.intake.pace), rng)
        if len(groups) > 1:
            waits = waits[:, rng.permutation(waits.shape[1])]
        arrivals = np.split(standing.cutoff + waits, np.cumsum(shares)[:-1], axis=1)
        parts = [
            group.go_on(next(process), assumed, rates, own, rng)
            for group, process, own in zip(groups, processes, arrivals, strict=True)
        ]
        events = {name: np.hstack([part[name].calendar for part in parts]) for name in past}
        last_entry = np.hstack(arrivals).max(axis=1, initial=standing.present.entry.max())
        times[start:stop], reached[start:stop] = dates_of_cuts(cuts, past, events, last_entry)
        for name, own in events.items():
            ahead[name][start:stop] = own
        for group, part in zip(groups, parts, strict=True):
            at_risk += _time_at_risk(cuts, times[start], part, group.model.follow_up or np.inf)
    beyond = np.divide(at_risk[1], at_risk[0], out=np.zeros(len(cuts)), where=at_risk[0] > 0)
    return Futures(past, ahead, times, reached, beyond)


def _shares_to_come(standing: Standing, targets: Targets, patients: int) -> Integers:
    """By group: what the trial's arms lack, if they are the groups, and otherwise as so far."""
    sizes = np.bincount(standing.group, minlength=len(standing.cohorts)).astype(float)
    if planned := targets.planned:
        arms = dict.fromkeys(map(code, planned.design.arms), 0)
        for cell in planned.design.cells:
            arms[code(planned.design.arms[cell.arm])] += cell.stop - cell.start
        groups = [code(str(group)) for group in standing.cohorts]
        if patients and set(groups) == set(arms):
            wanted = np.array([arms[group] for group in groups]) / planned.design.patients
            sizes = np.maximum(wanted * (sizes.sum() + patients) - sizes, 0)
    return apportion(patients, sizes)


def _still_due(cuts: Sequence[Cut], past: dict[str, Floats], width: int) -> list[Cut]:
    """A count that is reached has its date on record. None is more than one above the patients."""
    due = []
    for cut in cuts:
        met = {name: past[name][n - 1] for name, n in cut.counts.items() if n <= past[name].size}
        left = {name: n for name, n in cut.counts.items() if name not in met}
        counts = {name: min(n, past[name].size + width + 1) for name, n in left.items()}
        due.append(replace(cut, counts=counts, time=max([cut.time, *met.values()])))
    return due


def dates_of_cuts(
    cuts: Sequence[Cut], past: dict[str, Floats], ahead: dict[str, Floats], last_entry: Floats
) -> tuple[Floats, Booleans]:
    """As in a simulation, except that a cut which waits for a count out of reach is never held."""
    analysed = {}
    cuts = _still_due(cuts, past, max((own.shape[1] for own in ahead.values()), default=0))
    for name in {name for cut in cuts for name in cut.counts}:
        known = np.broadcast_to(np.r_[past[name], np.inf], (last_entry.size, past[name].size + 1))
        dates = np.ascontiguousarray(np.hstack([known, ahead[name]]))
        analysed[name] = Patients(dates, dates, dates, ())
    times, reached = cut_times(cuts, Trials(last_entry[:, None], analysed))
    for at, cut in enumerate(cuts):
        never = ~reached[:, at] | np.isinf(times[:, list(cut.after)]).any(axis=1)
        times[never, at] = cut.max_time
    return times, reached


def _time_at_risk(
    cuts: Sequence[Cut], times: Floats, seen: dict[str, _Seen], follow_up: float
) -> Floats:
    """(2, cuts): until each cut that waits for events, in all and past the follow-up."""
    found = np.zeros((2, len(cuts)))
    for at, cut in enumerate(cuts):
        for own in (seen[name] for name in cut.counts if times[at] < np.inf):
            until = np.minimum(own.until, times[at] - own.entry)
            begins = np.array([own.since, np.maximum(own.since, follow_up)])
            found[:, at] += np.maximum(until - begins, 0).sum(axis=1)
    return found
