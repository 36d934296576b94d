"""The Nelson-Aalen estimator."""

import numpy as np

from msengine.hazards import Step
from msengine.plugin import Capabilities, Estimate, Estimator, Options, TransitionData
from msengine_classical._step_draws import NelsonAalenUncertainty


class NelsonAalen(Estimator):
    """Nonparametric steps. On every transition, it gives the Aalen-Johansen estimator."""

    name = "nelson_aalen"
    capabilities = Capabilities(delayed_entry=True, weights=True)

    def fit(self, data: TransitionData, options: Options, rng: np.random.Generator) -> Estimate:
        counts = data.counts()[["at_risk", "events"]]
        times, events, at_risk = (counts[name].to_numpy() for name in ("time", "events", "at_risk"))
        uncertainty = None
        if not (data.is_replicate or data.needs_sandwich):
            uncertainty = NelsonAalenUncertainty(times, events, at_risk)
        return Estimate(Step(times, events / at_risk), counts, uncertainty=uncertainty)
