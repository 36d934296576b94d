"""The factors, and a short list of cases in which every pair of their levels meets."""

import itertools
from typing import NamedTuple

import numpy as np

BREAK = 0.75
# Each estimator's family of true hazards, which it can fit without bias, and its options.
ESTIMATORS = {
    "nelson_aalen": ("weibull", {}),
    "cox": ("weibull", {}),
    "aalen": ("additive", {}),
    "exponential": ("constant", {}),
    "piecewise": ("two_pieces", {"cuts": [BREAK]}),
    "weibull": ("weibull", {}),
    "gompertz": ("gompertz", {}),
    "loglogistic": ("loglogistic", {}),
    "lognormal": ("lognormal", {}),
    "gamma": ("gamma", {}),
    "gengamma": ("gengamma", {}),
    "spline": ("weibull", {}),
    "fused_lasso": ("two_pieces", {}),
    "aft_changepoint": ("two_pieces", {"change_points": 1, "interval_resamples": 0}),
    "time_lag": ("lag", {"group": "x", "method": "posterior", "permutations": 0, "resamples": 0}),
    "tv_cox": ("two_pieces", {"intervals": [0.375, BREAK, 1.25]}),
    "tv_aalen": ("additive", {"intervals": [0.375, BREAK, 1.25]}),
    "event_specific_cox": ("weibull", {}),
    "event_specific_aalen": ("additive", {}),
}
TIME_RATIOS = ("loglogistic", "lognormal", "gamma", "gengamma")  # the families with such effects
FACTORS = {
    "estimator": tuple(ESTIMATORS),
    "clock": ("forward", "reset"),
    "covariates": ("none", "fixed", "changing"),
    "entry": ("at_zero", "delayed"),
    "weights": ("none", "whole", "sampling"),
    "ties": ("none", "rounded", "at_zero"),
    "groups": ("one", "two"),
    "start": ("origin", "later"),
    "saved": ("no", "without_data", "with_data"),
    "seen": ("exact",),
}
# Three estimators are fitted by maximum likelihood on the forward clock, and the rest by imputation.
AT_VISITS = FACTORS | {
    "estimator": ("exponential", "piecewise", "weibull", "nelson_aalen", "cox"),
    "covariates": ("none", "fixed"),
    "ties": ("none",),
    "seen": ("after", "scans", "rounded", "panel"),
}
# The pairs that `fit` must refuse, with words of the message. Any other refusal is a fault.
REFUSED = {
    (("estimator", estimator), (factor, level)): words
    for estimator, factor, levels, words in [
        ("nelson_aalen", "covariates", ["fixed", "changing"], "does not handle covariates"),
        ("aft_changepoint", "covariates", ["changing"], "does not handle time varying"),
        ("aft_changepoint", "weights", ["whole", "sampling"], "does not handle weights"),
        ("time_lag", "covariates", ["changing"], "does not handle time varying"),
        ("time_lag", "weights", ["whole", "sampling"], "does not handle weights"),
    ]
    for level in levels
}


class Case(NamedTuple):
    estimator: str
    clock: str = "forward"
    covariates: str = "none"
    entry: str = "at_zero"
    weights: str = "none"
    ties: str = "none"
    groups: str = "one"
    start: str = "origin"
    saved: str = "no"
    seen: str = "exact"

    def __str__(self):
        usual = self._field_defaults
        special = [f"{k}={v}" for k, v in self._asdict().items() if k in usual and v != usual[k]]
        return "-".join([self.estimator, *special])

    @property
    def pairs(self):
        return set(itertools.combinations(zip(self._fields, self, strict=True), 2))

    @property
    def refusals(self):
        return [words for pair, words in REFUSED.items() if pair in self.pairs]

    @property
    def family(self):
        return ESTIMATORS[self.estimator][0]

    @property
    def columns(self):
        """The covariates that the model has."""
        if self.estimator == "time_lag":
            return ["x"]
        return [] if self.covariates == "none" else ["x", "z"]


def covering(seed, factors=FACTORS):
    """Greedily. A refused case checks nothing else, so it covers only the pair that is refused."""
    rng = np.random.default_rng(seed)
    levels = [[(factor, level) for level in factors[factor]] for factor in Case._fields]
    pairs = [p for two in itertools.combinations(levels, 2) for p in itertools.product(*two)]
    usual = {factor: own[0] for factor, own in factors.items()}
    cases = [Case(**usual | dict(pair)) for pair in REFUSED if pair in pairs]
    wanted = set(pairs) - set(REFUSED)
    for pair in pairs:
        while pair in wanted:
            draws = zip(*(rng.choice(own, 300).tolist() for own in factors.values()), strict=True)
            tried = (Case(**dict(zip(FACTORS, d, strict=True)) | dict(pair)) for d in draws)
            best = max((c for c in tried if not c.refusals), key=lambda c: len(c.pairs & wanted))
            cases.append(best)
            wanted -= best.pairs
    return cases
