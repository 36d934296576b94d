"""Effects by event number: errors as in Tables 1 and 2 of the paper, tests and intervals.

`paper` has every method, with the published errors in brackets. `small` sets the default additive
fit against its limits. `inference` has the default's verdicts and coverage, first in the paper's
design, on which it was tuned, and then in designs that were held back.
"""

from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import msengine as ms
from _study import arguments, print_header, print_row, repeat

EVENTS, SHAPE, WITH_ALL_EVENTS = 5, 1.5, 0.145
CLOCKS = ("forward", "reset")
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


def rows(x, times, end, **columns):
    subject, number = np.nonzero(times[:, :-1] < end[:, None])
    following = times[subject, number + 1]
    return pd.DataFrame(x[subject], columns=list("abcd")).assign(
        id=subject,
        start=times[subject, number],
        stop=np.minimum(following, end[subject]),
        event=following <= end[subject],
        **{name: values[subject] for name, values in columns.items()},
    )


@cache
def ending_rate(estimator, clock):
    """Death and censoring have one rate each; neither is modelled, so only their sum matters."""
    last = event_times(estimator, clock, 50_000, np.random.default_rng(0))[1][:, -1]
    return brentq(lambda rate: np.exp(-rate * last).mean() - WITH_ALL_EVENTS, 1e-6, 1e3)


def paper_design(estimator, clock, size, rng):
    x, times = event_times(estimator, clock, size, rng)
    end = rng.exponential(1 / ending_rate(estimator, clock), size)
    return rows(x, times, end), truth(estimator), {}


def held_back(name, estimator, clock, size, rng):
    """Binary and uniform terms, and a rate that does not grow. Under frailty no term has an effect."""
    x = np.c_[rng.integers(0, 2, (size, 2)), rng.random(size), rng.random(size) < 0.15]
    true = np.array([[0.8, 0, 0, 0, 0], [-0.3] * 5, [0, 0.3, 0.6, 0.9, 1.2], [0] * 5])
    frailty, columns = np.ones(size), {}
    if name == "frailty":
        true, frailty = 0 * true, rng.gamma(1, 1, size)
    elif name == "clusters":
        centre = np.arange(size) % 40
        true, frailty, columns = 0 * true, rng.gamma(2, 0.5, 40)[centre], {"cluster": centre}
        x[:, 0] = centre % 2
    elif name == "weights":
        columns = {"weights": rng.uniform(0.2, 3, size)}
    rates = np.exp(x @ true) if estimator == "event_specific_cox" else 1 + x @ true
    gaps = rng.exponential(size=rates.shape) / rates / frailty[:, None]
    times = np.c_[np.zeros(size), gaps.cumsum(axis=1)]
    return rows(x, times, rng.uniform(0.5, 4, size), **columns), true, {k: k for k in columns}


def details(estimator, clock, data, keys, method):
    layout = {"layout": "recurrent", "max_events": EVENTS} | keys
    layout |= {key: key for key in ("id", "start", "stop", "event")}
    transition = {"estimator": estimator, "clock": clock, "formula": "a + b + c + d"}
    transitions = {"recurrences": transition | {"options": {"method": method}}}
    return ms.fit({"data": layout, "transitions": transitions}, data)["0 -> 1"].details


def errors(estimator, clock, size, methods, rng):
    """1,000 times the squared error over the squared norm of the truth."""
    data, true, keys = paper_design(estimator, clock, size, rng)
    found = {m: details(estimator, clock, data, keys, m)["coefficient"].to_numpy() for m in methods}
    return {m: 1000 * ((own - true) ** 2).sum() / (true**2).sum() for m, own in found.items()}


def verdicts(design, estimator, size, rng):
    data, true, keys = design(estimator, "forward", size, rng)
    found = details(estimator, "forward", data, keys, "shrunk")
    constant, varies = np.ptp(true, axis=1) == 0, found["effect"].to_numpy() != "constant"
    covered = (found["lower"].to_numpy() <= true) & (true <= found["upper"].to_numpy())
    return {
        "Constant called constant": 1 - varies[constant].mean(),
        "Test's level": (found["constancy_p_value"].to_numpy()[constant] < 0.05).mean(),
        "Growing called varying": np.nan if constant[2] else 1.0 * varies[2],
        "Coverage": covered.mean(),
        "Of the growing effect": np.nan if constant[2] else covered[2].mean(),
    }


def with_errors(table, form):
    """Each column's mean, and its Monte Carlo error."""
    pairs = zip(table.mean(), table.sem(), strict=True)
    return ["" if np.isnan(mean) else f"{mean:{form}} ± {error:{form}}" for mean, error in pairs]


def paper(runs, rng):
    for estimator, clock in product(PUBLISHED, CLOCKS):
        print_header(f"`{estimator}`, clock {clock}, n", "`shrunk`", *METHODS)
        for size, published in PUBLISHED[estimator].items():
            study = partial(errors, estimator, clock, size, ("shrunk", *METHODS))
            ours, *others = with_errors(repeat(study, runs, rng), ".3g")
            print_row([size, ours, *(f"{a} ({b})" for a, b in zip(others, published, strict=True))])


def small(runs, rng):
    methods = ("shrunk", "constant", "unconstrained")
    print_header("`event_specific_aalen`", *methods, "Over the better limit")
    for clock, size in product(CLOCKS, (50, 100)):
        table = repeat(partial(errors, "event_specific_aalen", clock, size, methods), runs, rng)
        better = table[table.mean()[1:].idxmin()]
        ratio = table["shrunk"].mean() / better.mean()
        error = (table["shrunk"] - ratio * better).sem() / better.mean()
        print_row([f"{clock}, {size}", *with_errors(table, ".3g"), f"{ratio:.2f} ± {error:.2f}"])


def inference(runs, rng):
    designs = [("paper", paper_design, size) for size in (100, 500)]
    designs += [
        (n, partial(held_back, n), 300) for n in ("binary", "weights", "frailty", "clusters")
    ]
    for estimator in PUBLISHED:
        for at, (name, design, size) in enumerate(designs):
            table = repeat(partial(verdicts, design, estimator, size), runs, rng)
            if at == 0:
                print_header(f"`{estimator}`", *table)
            print_row([f"{name}, {size}", *with_errors(table, ".3f")])


def main():
    parts = {"paper": paper, "small": small, "inference": inference}
    options = arguments(__doc__, 100, list(parts))
    for name in options.only:
        parts[name](options.runs, np.random.default_rng(options.seed))


if __name__ == "__main__":
    main()
