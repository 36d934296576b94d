"""Tables 1 and 2 of the recurrent-events paper: error, specificity and sensitivity."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import msengine as ms
from _study import arguments, print_header, print_row, repeat

EVENTS, SHAPE, WITH_ALL_EVENTS = 5, 1.5, 0.145
METHODS = ("unconstrained", "constant", "penalised", "two_step")
# The paper's rescaled error of each method, by n.
PUBLISHED = {
    "event_specific_cox": {
        50: (5577, 225, 73, 68),
        100: (64, 217, 46, 40),
        500: (12, 213, 17, 18),
        1000: (9, 213, 14, 17),
    },
    "event_specific_aalen": {
        50: (1208, 399, 367, 480),
        100: (534, 361, 221, 283),
        500: (203, 339, 139, 172),
        1000: (169, 338, 133, 158),
    },
}


def truth(estimator):
    trend = -1 if estimator == "event_specific_cox" else 4
    return np.array(
        [[0, 0, 0.25, 0.25, 0], np.ones(EVENTS), trend * np.arange(1, 6), np.zeros(EVENTS)]
    )


def event_times(estimator, clock, size, rng):
    """The baseline's cumulative hazard is t^1.5 for every event. The paper does not say on which clock."""
    x, times = rng.uniform(0, 2, (size, 4)), [np.zeros(size)]
    for effect in (x @ truth(estimator)).T:
        level, last = rng.exponential(size=size), times[-1] * (clock == "forward")
        if estimator == "event_specific_cox":
            t = (last**SHAPE + level / np.exp(effect)) ** (1 / SHAPE)
        else:
            t = (last**SHAPE + level) ** (1 / SHAPE)
            for _ in range(30):
                t -= (t**SHAPE - last**SHAPE + effect * (t - last) - level) / (
                    SHAPE * t ** (SHAPE - 1) + effect
                )
        times.append(times[-1] - last + t)
    return x, np.array(times).T


def replicate(estimator, clock, size, ending_rate, rng):
    """Death and censoring have one rate each; neither is modelled, so only their sum matters."""
    x, times = event_times(estimator, clock, size, rng)
    end = rng.exponential(1 / ending_rate, size)
    subject, number = np.nonzero(times[:, :-1] < end[:, None])
    data = pd.DataFrame(x[subject], columns=list("abcd")).assign(
        id=subject, start=times[subject, number]
    )
    data["stop"], data["event"] = (
        np.minimum(times[subject, number + 1], end[subject]),
        times[subject, number + 1] <= end[subject],
    )
    layout = {"layout": "recurrent", "max_events": EVENTS} | {
        key: key for key in ("id", "start", "stop", "event")
    }
    result, true = {}, truth(estimator)
    for method in METHODS:
        transition = {
            "estimator": estimator,
            "clock": clock,
            "formula": "a + b + c + d",
            "options": {"method": method},
        }
        found = (
            ms.fit({"data": layout, "transitions": {"recurrences": transition}}, data)["0 -> 1"]
            .details["coefficient"]
            .to_numpy()
        )
        varies = np.ptp(found, axis=1) > 0
        result |= {method: 1000 * ((found - true) ** 2).sum() / (true**2).sum()}
        result |= {
            f"{method} specificity": 1 - varies[[1, 3]].mean(),
            f"{method} sensitivity": varies[[0, 2]].mean(),
        }
    return result


def main():
    options = arguments(__doc__, 100, list(PUBLISHED))
    rng = np.random.default_rng(options.seed)
    for estimator, clock in product(options.only, ("forward", "reset")):
        last = event_times(estimator, clock, 200_000, np.random.default_rng(0))[1][:, -1]
        rate = brentq(
            lambda rate, last=last: np.exp(-rate * last).mean() - WITH_ALL_EVENTS, 1e-6, 1e3
        )
        print_header(
            f"`{estimator}`, clock {clock}, n",
            *(f"`{method}`" for method in METHODS),
            "Specificity",
            "Sensitivity",
        )
        for size, published in PUBLISHED[estimator].items():
            means = repeat(
                partial(replicate, estimator, clock, size, rate), options.runs, rng
            ).mean()
            errors = (
                f"{means[method]:.4g} ({paper})"
                for method, paper in zip(METHODS, published, strict=True)
            )
            shares = (
                ", ".join(f"{means[f'{m} {name}']:.2f}" for m in METHODS[2:])
                for name in ("specificity", "sensitivity")
            )
            print_row([size, *errors, *shares])


if __name__ == "__main__":
    main()
