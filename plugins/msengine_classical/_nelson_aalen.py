"""The Nelson-Aalen estimator."""

import numpy as np

from msengine.hazards import Step
from msengine.plugin import Capabilities, Estimate, Estimator, Options, TransitionData


class NelsonAalen(Estimator):
    """Nonparametric steps. On every transition, it gives the Aalen-Johansen estimator."""

    name = "nelson_aalen"
    capabilities = Capabilities(delayed_entry=True, weights=True)

    def fit(self, data: TransitionData, options: Options, rng: np.random.Generator) -> Estimate:
        counts = data.counts()
        increments = counts["events"].to_numpy() / counts["at_risk"].to_numpy()
        return Estimate(Step(counts["time"].to_numpy(), increments), details=counts)
