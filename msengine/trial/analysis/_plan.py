"""The events that a protocol plans at each look, against which its trials spend alpha."""

from collections.abc import Mapping

import numpy as np

from msengine._errors import MsengineError
from msengine._types import Floats
from msengine.trial.analysis._cuts import cut_times, look_times
from msengine.trial.analysis._expected_cuts import expected_timeline
from msengine.trial.analysis._moments import Counts, moments
from msengine.trial.analysis._patients import simulated_trials
from msengine.trial.analysis._stopping import StoppingRule
from msengine.trial.design._analyses import Analysis
from msengine.trial.design._design import TrialDesign
from msengine.trial.patients._sampling import sample_batch

_PILOT_PATIENTS = 400_000
_OVERRUN = 1.02


def stopping_rules(
    design: TrialDesign, expected: Mapping[str, Floats] | None = None
) -> list[StoppingRule]:
    """By analysis. They depend on the design alone, so real data get the very same.

    `expected` has each analysis's mean events by look, where the caller knows them.
    """
    rules, hypotheses = [], design.hypotheses
    for at, (name, analysis) in enumerate(design.analyses.items()):
        planned = _counts(design, analysis)
        if analysis.looks > 1 and not _is_plain(design, analysis, planned):
            expected = expected or _expected_events(design)
            planned = _from_expected(planned, expected[name])
        planned[-1] = analysis.spec.planned_events or np.nan_to_num(planned[-1], nan=1)
        own = next(k for k, each in enumerate(hypotheses.each) if each.analysis == at)
        alpha = hypotheses.alphas[own] or next(iter(hypotheses.possible_levels()[own]), 0.025)
        information = _information_for_beta(design, name)
        rules.append(StoppingRule(analysis, planned, float(alpha), information))
    return rules


def _counts(design: TrialDesign, analysis: Analysis) -> Floats:
    """By look: the count of this analysis's own events that its cut waits for, or NaN."""
    alike = [
        name
        for name, other in design.analyses.items()
        if (other.endpoint, other.population) == (analysis.endpoint, analysis.population)
    ]
    counts = [
        [design.cuts[cut].counts.get(name, np.nan) for name in alike] for cut in analysis.cuts
    ]
    return np.asarray(np.fmax.reduce(np.array(counts, dtype=float), axis=1))


def _is_plain(design: TrialDesign, analysis: Analysis, counts: Floats) -> bool:
    """Every look has a count, and nothing else delays an interim one."""
    interims = (design.cuts[cut] for cut in analysis.cuts[:-1])
    return not np.isnan(counts).any() and all(cut.is_one_count for cut in interims)


def _from_expected(counts: Floats, expected: Floats) -> Floats:
    """The last look's count is the protocol's own number: it stands unless interim looks outrun it."""
    planned = np.maximum(expected.round(), 1)
    if not np.isnan(counts[-1]):
        outrun = (expected > _OVERRUN * counts)[:-1].any() or planned[-2] >= counts[-1]
        planned[-1] = max(planned[-1], counts[-1]) if outrun else counts[-1]
    return planned


def _information_for_beta(design: TrialDesign, name: str) -> Floats | None:
    """By look, as expected with the first arm. None where the events serve, or must do instead.

    An effect moves z by the root of the test's own information, which for a weighted test or a
    milestone is far from in proportion to the events.
    """
    analysis = design.analyses[name]
    test, futility = analysis.tests[0], analysis.spec.futility
    if not (futility and futility.beta and analysis.has_one_test) or analysis.is_logrank:
        return None
    try:
        timeline = expected_timeline(design)
    except MsengineError:
        return None
    cells, arm = timeline.expected.of(analysis), analysis.population.arms[1]
    counts = (Counts.at(time, cells, arm) for time in timeline.times(name))
    found = np.array([moments(test, each, analysis.spec.margin).information for each in counts])
    return found if found[-1] > 0 else None


def _expected_events(design: TrialDesign) -> dict[str, Floats]:
    """Of the analyses with interim looks. Hazards too wild for the equations can still be sampled."""
    try:
        timeline = expected_timeline(design)
        return {name: timeline.events(name) for name, a in design.analyses.items() if a.looks > 1}
    except MsengineError:
        return _pilot_events(design)


def _pilot_events(design: TrialDesign) -> dict[str, Floats]:
    """From a seed of its own, since a plan must not change with the seed of a simulation."""
    count = max(_PILOT_PATIENTS // design.patients, 1)
    trials = simulated_trials(design, sample_batch(design, count, np.random.default_rng(0)))
    times, _ = cut_times(design.cuts, trials)
    return {
        name: np.array(
            [
                trials.analysed[name].observe(when.copy()).events.mean()
                for when in look_times(a, times).T
            ]
        )
        for name, a in design.analyses.items()
    }
