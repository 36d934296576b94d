"""Links G from a predictor to a cumulative hazard: complementary log-log, logit and probit."""

from typing import Literal

import numpy as np
from scipy.special import expit, log_ndtr, ndtri_exp

from msengine.plugin import Floats

Link = Literal["hazard", "odds", "normal"]


def cumulative_of(link: Link, eta: Floats) -> Floats:
    """G."""
    if link == "hazard":
        return np.exp(eta)
    return np.logaddexp(0, eta) if link == "odds" else -log_ndtr(-eta)


def predictor_of(link: Link, level: Floats) -> Floats:
    """The inverse of G."""
    with np.errstate(divide="ignore"):
        if link == "hazard":
            return np.log(level)
        return level + np.log(-np.expm1(-level)) if link == "odds" else -ndtri_exp(-level)


def log_slope_of(link: Link, eta: Floats) -> tuple[Floats, Floats, Floats]:
    """log G' and its first two derivatives."""
    if link == "hazard":
        return eta, np.ones_like(eta), np.zeros_like(eta)
    if link == "odds":
        return -np.logaddexp(0, -eta), expit(-eta), -expit(eta) * expit(-eta)
    value = -(eta**2 + np.log(2 * np.pi)) / 2 - log_ndtr(-eta)
    mills = np.exp(value)
    return value, mills - eta, mills * (mills - eta) - 1
