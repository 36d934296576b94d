"""The rest of a real trial, simulated from each patient's present state under the spec's hazards."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from msengine._types import Floats
from msengine.parallel._runner import run_blocks
from msengine.trial.analysis._cuts import cut_times, look_times
from msengine.trial.analysis._decisions import Decisions, decide
from msengine.trial.analysis._patients import Group, Patients, Trials
from msengine.trial.analysis._statistics import Statistics, analyse_look
from msengine.trial.design._analyses import Estimand
from msengine.trial.design._design import TrialDesign
from msengine.trial.design._schedule import Cut, latest_time
from msengine.trial.ongoing._assessment import Assessment
from msengine.trial.ongoing._intake import accrual_start, places_left, still_to_enter
from msengine.trial.ongoing._losses import follow_up
from msengine.trial.ongoing._matching import CellMatch, match_states
from msengine.trial.ongoing._paths import continue_paths
from msengine.trial.ongoing._present import joined, present_states
from msengine.trial.ongoing._recording import as_recorded, event_times, is_survival, lost_times
from msengine.trial.ongoing._snapshot import HeldCut, Snapshot

_LEAST_BLOCKS, _MOST_TRIALS_PER_BLOCK = 40, 250


def block_size(replicates: int) -> int:
    """How many trials share one draw of the patients' unknown subgroups."""
    return min(max(replicates // _LEAST_BLOCKS, 1), _MOST_TRIALS_PER_BLOCK)


def finish_trials(assessment: Assessment, held: Mapping[int, HeldCut]) -> Decisions:
    """The looks held are as they were, in every replicate."""
    spec, design = assessment.spec, assessment.design
    last = max(held.values(), key=lambda cut: cut.time)
    pending = [name for name, analysis in design.analyses.items() if analysis.cuts[-1] not in held]
    if not pending:
        return assessment.decisions
    counted = [name for at, cut in enumerate(design.cuts) if at not in held for name in cut.counts]
    needed = {name: design.analyses[name] for name in (*pending, *counted)}
    sources = {id(own): own for own in (last.source(a.endpoint) for a in needed.values())}
    cuts = _cuts_from_now(design, held, last)
    futures = {
        key: _Future(own, last, latest_time(cuts), spec.seed) for key, own in sources.items()
    }

    def block(replicates: range, rng: np.random.Generator) -> Statistics:
        drawn = {key: future.sample(len(replicates), rng) for key, future in futures.items()}
        analysed = {
            name: drawn[id(last.source(analysis.endpoint))][analysis.estimand].within(analysis)
            for name, analysis in needed.items()
        }
        everyone = next(iter(next(iter(drawn.values())).values()))
        times, _ = cut_times(cuts, Trials(everyone.entry, analysed))
        statistics = {k: np.repeat(v, len(replicates), 0) for k, v in assessment.statistics.items()}
        for at, (name, analysis) in enumerate(design.analyses.items()):
            for look, when in enumerate(look_times(analysis, times).T):
                if analysis.cuts[look] not in held:
                    analyse_look(analysis, analysed[name], when.copy(), (at, look), statistics)
        return statistics

    blocks = run_blocks(
        block, spec.replicates, spec.seed, block_size=block_size(spec.replicates), progress="Trials"
    )
    statistics = {name: np.concatenate([own[name] for own in blocks]) for name in blocks[0]}
    return decide(design.hypotheses, assessment.rules, statistics, spec.look_back)


def _cuts_from_now(design: TrialDesign, held: Mapping[int, HeldCut], last: HeldCut) -> list[Cut]:
    start = accrual_start(last)
    return [
        Cut(cut.name, cut.key, time=held[at].time)
        if at in held
        else replace(
            cut,
            time=max(start + cut.time, last.time),
            max_time=max(start + cut.max_time, last.time),
        )
        for at, cut in enumerate(design.cuts)
    ]


class _Future:
    """One model spec's patients at the latest cut, with those to come, in the order of the cells."""

    def __init__(self, snapshot: Snapshot, cut: HeldCut, until: float, seed: int) -> None:
        design, plan = snapshot.design, snapshot.arms.plan
        self._design, self._graph, self._until = design, plan.graph, until
        self._endpoints, self._start = plan.endpoints, accrual_start(cut)
        self._now = cut.cutoff(snapshot) * snapshot.scale
        by_arm = [
            present_states(cohort, cut.cutoff(snapshot), plan.keys).scaled(snapshot.scale)
            for cohort in snapshot.cohorts
        ]
        # Subjects who are otherwise alike are in the order of the rows.
        by_arm = [own.take(np.argsort(own.entry, kind="stable")) for own in by_arm]
        strata = [snapshot.strata[arm][own.subject] for arm, own in enumerate(by_arm)]
        self._cells = snapshot.cells
        real = [by_arm[cell.arm].take(strata[cell.arm] == cell.stratum) for cell in self._cells]
        entered = np.array([own.size for own in real])
        to_come = still_to_enter(replace(design, cells=self._cells), entered, places_left(cut))
        matches = match_states(design, plan.graph, plan.endpoints)
        self._matched = [
            CellMatch(cell, own, matches, plan.graph.absorbing, int(count), seed)
            for cell, own, count in zip(self._cells, real, to_come, strict=True)
        ]
        ends = np.cumsum([0, *(entered + to_come)]).tolist()
        self._groups = tuple(
            Group(c.arm, c.stratum, *ends[at : at + 2]) for at, c in enumerate(self._cells)
        )
        self._real = np.concatenate(
            [g.start + np.arange(n) for g, n in zip(self._groups, entered, strict=True)]
        )
        self._present = joined(real)
        self._follow_up = follow_up(self._present, plan.graph)

    def sample(self, trials: int, rng: np.random.Generator) -> dict[Estimand, Patients]:
        design, size = self._design, self._groups[-1].stop
        recorded = np.empty((len(design.graph.states), trials, size))
        for group, matched in zip(self._groups, self._matched, strict=True):
            for own in matched.place(rng):
                paths = continue_paths(
                    own.process, own.profiles, own.present, trials, rng, self._until
                )
                seen = as_recorded(paths, own.present, design.graph, design.visits)
                recorded[:, :, group.start + own.positions] = seen
        entry, found = self._entries(trials, size, rng), {}
        for estimand in (own for own in design.estimands if own.endpoint in self._endpoints):
            states, lost = (
                design.endpoints[estimand.endpoint],
                self._lost(estimand, trials, size, rng),
            )
            time, event = event_times(recorded, states, lost, design.censoring(estimand))
            visits = design.visits if design.is_censored_at_visits(estimand.endpoint) else None
            calendar = np.where(event, entry + time, np.inf)
            found[estimand] = Patients(entry, time, calendar, self._groups, visits)
        return found

    def _entries(self, trials: int, size: int, rng: np.random.Generator) -> Floats:
        """Those to come enter at the spec's rates from now on."""
        entry, accrual, nobody = (
            np.full((trials, size), self._now),
            self._design.accrual,
            np.empty((1, 0)),
        )
        if accrual is not None:
            so_far = accrual.cumulative(np.array([[self._now - self._start]]), nobody)
            shares = rng.random((trials, size)) * (size - self._real.size) / self._design.patients
            entry = self._start + accrual.inverse(so_far + shares, nobody)
        entry[:, self._real] = self._present.entry
        return entry

    def _lost(self, estimand: Estimand, trials: int, size: int, rng: np.random.Generator) -> Floats:
        survival = is_survival(self._graph, self._endpoints[estimand.endpoint])
        last_seen, followed = np.zeros(size), np.ones(size, dtype=bool)
        last_seen[self._real] = (
            self._present.alive_until if survival else self._present.recorded_until
        )
        followed[self._real] = (
            self._follow_up.survival if survival else self._follow_up.states
        ).followed
        if estimand.stays_at_risk:
            followed[self._real] |= self._graph.absorbing[self._present.state]
        lost = np.empty((trials, size))
        for cell, group in zip(self._cells, self._groups, strict=True):
            own, rate = (
                np.s_[group.start : group.stop],
                self._design.dropout(cell, estimand.endpoint),
            )
            lost[:, own] = lost_times(last_seen[own], followed[own], rate, trials, rng)
        return lost
