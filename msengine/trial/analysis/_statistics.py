"""Each look's data cut and test statistic, for a batch of trials."""

import numpy as np

from msengine._errors import MsengineError, PluginError
from msengine._types import Floats
from msengine.plugin._risk_tables import RiskTables
from msengine.trial.analysis._cuts import cut_times, observe, risk_tables
from msengine.trial.analysis._hazard_ratio import estimate_hazard_ratio
from msengine.trial.design._design import Analysis, TrialDesign
from msengine.trial.patients._sampling import Batch

# By name: `PER_LOOK` as (replicate, analysis, look), `PER_COMPARISON` with an arm after replicate.
Statistics = dict[str, Floats]
PER_LOOK = ("time", "events", "patients", "reached")
PER_COMPARISON = ("z", "information", "hazard_ratio")


def analyse(design: TrialDesign, batch: Batch, statistics: Statistics) -> None:
    cuts = cut_times(design, batch)
    for position, analysis in enumerate(design.analyses.values()):
        times, reached = cuts[analysis.driver]
        spec, stratified = analysis.spec, analysis.test.is_stratified(analysis.options)
        for look, which in enumerate(analysis.looks):
            cut = observe(design, batch, analysis.estimand, times[:, which])
            for name, values in zip(
                PER_LOOK,
                (times[:, which], cut.events, cut.patients, reached[:, which]),
                strict=True,
            ):
                statistics[name][:, position, look] = values
            for arm in range(1, len(design.arms)):
                tables, place = (
                    risk_tables(design, cut, arm, stratified),
                    (slice(None), arm - 1, position, look),
                )
                statistics["z"][place], statistics["information"][place] = _test(analysis, tables)
                if spec.hazard_ratio or (spec.futility and spec.futility.hazard_ratio):
                    statistics["hazard_ratio"][place] = estimate_hazard_ratio(tables)


def _test(analysis: Analysis, tables: RiskTables) -> tuple[Floats, Floats]:
    try:
        z, information = analysis.test.statistic(tables, analysis.options)
        if information is None:
            information = tables.logrank()[2]
        return np.reshape(z, tables.trials), np.reshape(information, tables.trials)
    except MsengineError:
        raise
    except Exception as problem:
        raise PluginError(
            f"the test '{analysis.test.name}' failed with {type(problem).__name__}: {problem}. "
            "Tell its author, or use another test."
        ) from problem
