"""Joint draws of the effects and the baseline."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from msengine.hazards import Hazard, Uncertainty
from msengine.plugin import Floats
from msengine_time_varying._hazard import VaryingEffects


@dataclass(eq=False)
class VaryingUncertainty(Uncertainty):
    """The effects' errors are normal. Given them, a piece's rate at its mean covariates is gamma.

    Attributes
    ----------
    root
        The map from standard normals to the errors of each term's shapes.
    basis, means, events
        Per piece of the hazard: the shapes, the mean centred covariates at risk, and the events.
    """

    kind = "varying_effects_uncertainty"

    hazard: VaryingEffects
    root: Floats
    basis: Floats
    means: Floats
    events: Floats

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[Hazard]:
        fitted, events = self.hazard.coefficients, self.events.clip(0.5)
        at_means = fitted[0] + (self.means.T * fitted[1:]).sum(axis=0)
        for _ in range(count):
            errors = self.root @ rng.standard_normal(self.root.shape[1])
            slopes = fitted[1:] + errors.reshape(-1, self.basis.shape[1]) @ self.basis.T
            multiples = rng.standard_gamma(events).clip(1e-300) / events
            is_log = self.hazard.link == "log"
            levels = at_means + np.log(multiples) if is_log else at_means * multiples
            levels -= (self.means.T * slopes).sum(axis=0)
            yield replace(self.hazard, coefficients=np.vstack([levels, slopes]))
