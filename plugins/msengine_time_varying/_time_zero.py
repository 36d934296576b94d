"""Time 0 as a lead-in interval, with an intercept of its own and the first interval's effects."""

import numpy as np

from msengine.plugin import Floats, Integers, TransitionData


class TimeZero:
    """Its part of the Poisson loss, divided by `size`, and 0 if it has no events.

    The intercept is free, so it is profiled out. What is left is Breslow's partial likelihood of
    one risk set, in which the lead-in's length plays no part.
    """

    def __init__(self, data: TransitionData, size: float) -> None:
        self.x, self.event, self._weights = data.x, data.event, data.weights
        self._events = data.weights * data.event / size
        self._total, self._observed = float(self._events.sum()), self._events @ data.x

    def evaluate(self, beta: Floats) -> tuple[float, Floats]:
        if not self._total:
            return 0.0, np.zeros(beta.size)
        shares, log_mean = self._shares(beta)
        gradient = self._total * (shares @ self.x) - self._observed
        return self._total * log_mean - float(self._observed @ beta), gradient

    def hessian(self, beta: Floats, terms: Integers) -> Floats:
        if not self._total:
            return np.zeros((terms.size, terms.size))
        shares, own = self._shares(beta)[0], self.x[:, terms]
        centred = own - shares @ own
        return self._total * (centred.T * shares) @ centred

    def squares(self) -> Floats:
        """Each column's square, summed over the events; none for the later intervals' intercept."""
        return np.r_[0.0, self._events @ self.x[:, 1:] ** 2]

    def _shares(self, beta: Floats) -> tuple[Floats, float]:
        """Each row's share of the risk, and the logarithm of the mean risk."""
        predictor = self.x @ beta
        risk = self._weights * np.exp(predictor - predictor.max())
        return risk / risk.sum(), float(predictor.max() + np.log(risk.sum() / self._weights.sum()))
