"""Each look's data cut and test statistic, for a batch of trials."""

from collections.abc import Mapping

import numpy as np

from msengine._errors import MsengineError, PluginError
from msengine._types import Booleans, Floats
from msengine.plugin._risk_tables import RiskTables
from msengine.plugin._trial_test import MarginTest
from msengine.trial.analysis._cuts import look_times
from msengine.trial.analysis._hazard_ratio import estimate_hazard_ratio
from msengine.trial.analysis._patients import Trials
from msengine.trial.design._analyses import Analysis, LookTest
from msengine.trial.design._design import TrialDesign

# By name: `PER_LOOK` as (replicate, analysis, look), `PER_COMPARISON` with an arm after replicate.
# NaN where an analysis has fewer looks or arms.
Statistics = dict[str, Floats]
PER_LOOK = ("time", "events", "patients", "reached")
PER_COMPARISON = ("z", "information", "hazard_ratio")


def empty_statistics(design: TrialDesign, trials: int) -> Statistics:
    shape = len(design.analyses), design.most_looks
    statistics = {name: np.full((trials, *shape), np.nan) for name in PER_LOOK}
    arms = len(design.arms) - 1
    return statistics | {name: np.full((trials, arms, *shape), np.nan) for name in PER_COMPARISON}


def analyse(
    analyses: Mapping[str, Analysis],
    trials: Trials,
    cuts: tuple[Floats, Booleans],
    statistics: Statistics,
) -> None:
    """Fill `statistics`, given the `cut_times`. A cut whose time is NaN has not been held yet."""
    for at, (name, analysis) in enumerate(analyses.items()):
        patients, times, spec = trials.analysed[name], look_times(analysis, cuts[0]), analysis.spec
        for look, (cut, test) in enumerate(zip(analysis.cuts, analysis.tests, strict=True)):
            if np.isnan(times[0, look]):
                break
            observed = patients.observe(times[:, look])
            found = times[:, look], observed.events, observed.patients, cuts[1][:, cut]
            for key, values in zip(PER_LOOK, found, strict=True):
                statistics[key][:, at, look] = values
            for arm in analysis.population.arms[1:]:
                tables = patients.risk_tables(observed, arm, test.is_stratified)
                place = np.s_[:, arm - 1, at, look]
                z, information = apply_test(test, tables, spec.margin)
                statistics["z"][place], statistics["information"][place] = z, information
                if spec.hazard_ratio or (spec.futility and spec.futility.hazard_ratio):
                    statistics["hazard_ratio"][place] = estimate_hazard_ratio(tables)


def apply_test(test: LookTest, tables: RiskTables, margin: float | None) -> tuple[Floats, Floats]:
    """Each trial's z and information."""
    try:
        if margin and isinstance(test.method, MarginTest):
            z, information = test.method.at_margin(tables, test.options, margin)
        else:
            z, information = test.method.statistic(tables, test.options)
        if information is None:
            information = tables.logrank()[2]
        return np.reshape(z, tables.trials), np.reshape(information, tables.trials)
    except MsengineError:
        raise
    except Exception as problem:
        raise PluginError(
            f"the test '{test.method.name}' failed with {type(problem).__name__}: {problem}. "
            "Tell its author, or use another test."
        ) from problem
