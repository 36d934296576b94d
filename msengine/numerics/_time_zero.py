"""The likelihood of events at time 0, which have a chance and no rate."""

import numpy as np

from msengine._types import Booleans, Floats


def loglik_gain(event: Booleans, weights: Floats, risk: Floats) -> float:
    """The best log-likelihood of the chances 1 - exp(-a risk), less that of one chance for all."""
    from scipy.optimize import minimize_scalar

    share = weights @ event / weights.sum()
    if not 0 < share < 1 or not risk.any():
        return 0.0
    risk = np.broadcast_to(np.maximum(risk / risk.mean(), 1e-12), event.shape)

    def loss(log_level: float) -> float:
        hazard = np.exp(log_level) * risk
        return float(weights @ np.where(event, -np.log(-np.expm1(-hazard)), hazard))

    alike = weights.sum() * (share * np.log(share) + (1 - share) * np.log1p(-share))
    return float(-minimize_scalar(loss, (np.log(share), np.log(share) + 1)).fun - alike)
