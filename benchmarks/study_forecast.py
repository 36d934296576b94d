"""Coverage and error of event forecasts, beside forecasts from OS alone; and their speed.

Run: python benchmarks/study_forecast.py [--runs 250] [--only exact scans speed]
"""

import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import msengine as ms
from _study import arguments, print_header, print_row, repeat

PATIENTS, ACCRUAL, DEATHS, DROPOUT, SCANS = 500, 18.0, 330, 0.005, 2.0
CUTOFFS = {"early": 14.0, "late": 24.0}
LEVELS = [0.05, 0.5, 0.95]
# Of 200 futures, the 10th and the 190th take in 89.6% of all.
DRAWS = 200


def whole_trial(patients: int, reset: bool, rng: np.random.Generator) -> pd.DataFrame:
    """Weibull progression, and a constant rate of death before it. After it, death is Weibull in
    the time since progression, or with scans constant."""
    levels = rng.exponential(size=(4, patients))
    ill, direct = 8 * levels[0] ** (1 / 1.2), levels[1] / 0.012
    later = ill + 12 * levels[2] ** (1 / 1.4 if reset else 1)
    columns = {
        "entry": np.cumsum(rng.exponential(ACCRUAL / patients, patients)),
        "ill": np.where(ill < direct, ill, np.inf),
        "death": np.where(ill < direct, later, direct),
        "lost": levels[3] / DROPOUT,
    }
    return pd.DataFrame(columns)


def data_at(trial: pd.DataFrame, cutoff: float, scanned: bool) -> pd.DataFrame:
    trial = trial[trial.entry <= cutoff]
    end = np.minimum(cutoff - trial.entry, trial.lost)
    died, os = trial.death <= end, np.minimum(trial.death, end)
    found = np.ceil(trial.ill / SCANS) * SCANS if scanned else trial.ill
    progressed, scan = found <= os, np.floor(os / SCANS) * SCANS if scanned else os
    columns = {
        "entry": trial.entry,
        "pfs": np.where(progressed, found, np.where(died, os, scan)),
        "pfs_event": progressed | died,
        "clear": np.where(progressed, found - SCANS, scan),
        "os": os,
        "died": died,
    }
    return pd.DataFrame(columns)


def model(scanned: bool) -> dict[str, Any]:
    pfs = {"time": "pfs", "event": "pfs_event"} | ({"after": "clear"} if scanned else {})
    data = {"layout": "endpoints", "enrolled": "entry", "os": {"time": "os", "event": "died"}}
    after = "exponential" if scanned else {"estimator": "weibull", "clock": "reset"}
    return {
        "data": data | {"pfs": pfs},
        "states": ["stable", "progressed", "dead"],
        "transitions": {
            "stable -> progressed": "weibull",
            "stable -> dead": "exponential",
            "progressed -> dead": after,
        },
    }


def weibull_draws(data: pd.DataFrame, free_shape: bool, rng: np.random.Generator) -> np.ndarray:
    """(2, draws, 1): the rate and shape of a hazard rate * t^shape, by the normal approximation."""
    log, deaths = np.log(data.os.to_numpy()), data.died.sum()

    def score(shape: float) -> float:
        return 1 / shape + log[data.died].mean() - np.average(log, weights=np.exp(shape * log))

    shape = brentq(score, 0.1, 10) if free_shape else 1.0
    gathered = np.exp(shape * log)
    centre, noise = np.average(log, weights=gathered), rng.standard_normal((2, DRAWS, 1))
    # At the time exp(centre), the cumulative hazard is independent of the shape.
    information = deaths * (1 + shape**2 * np.average((log - centre) ** 2, weights=gathered))
    shapes = shape * np.exp(free_shape * noise[0] / np.sqrt(information))
    rates = deaths / gathered.sum() * np.exp((shape - shapes) * centre + noise[1] / np.sqrt(deaths))
    return np.array([rates, shapes])


def from_os_alone(
    data: pd.DataFrame, cutoff: float, free_shape: bool, rng: np.random.Generator
) -> np.ndarray:
    """Written out here, apart from the engine. It is told the true rates of accrual and dropout."""
    rate, shape = weibull_draws(data, free_shape, rng)
    living, new = data[~data.died & (data.entry + data.os > cutoff - 1e-9)], PATIENTS - len(data)
    arrivals = cutoff + np.cumsum(rng.exponential(ACCRUAL / PATIENTS, (DRAWS, new)), axis=1)
    entry = np.hstack([np.tile(living.entry, (DRAWS, 1)), arrivals])
    so_far = np.r_[living.os, np.zeros(new)]
    death = (so_far**shape + rng.exponential(size=entry.shape) / rate) ** (1 / shape)
    seen = death < so_far + rng.exponential(1 / DROPOUT, entry.shape)
    dates = np.sort(np.where(seen, entry + death, np.inf))[:, DEATHS - data.died.sum() - 1]
    return np.quantile(dates, LEVELS, method="inverted_cdf")


def true_dates(
    trial: pd.DataFrame, cutoff: float, reset: bool, rng: np.random.Generator
) -> np.ndarray:
    """The count's date in many futures of the true states. One alone would need far more runs."""
    trial = trial[trial.entry <= cutoff]
    so_far = cutoff - trial.entry
    deaths = (trial.death <= np.minimum(so_far, trial.lost)).sum()
    living, new = np.minimum(trial.death, trial.lost) > so_far, PATIENTS - len(trial)
    arrivals = cutoff + np.cumsum(rng.exponential(ACCRUAL / PATIENTS, (DRAWS, new)), axis=1)
    entry = np.hstack([np.tile(trial.entry[living], (DRAWS, 1)), arrivals])
    now, was_ill = (
        np.r_[so_far[living], np.zeros(new)],
        np.r_[trial.ill[living], np.full(new, np.inf)],
    )
    levels, shape = rng.exponential(size=(4, *entry.shape)), 1.4 if reset else 1
    ill = np.where(was_ill <= now, was_ill, 8 * ((now / 8) ** 1.2 + levels[0]) ** (1 / 1.2))
    later = ill + 12 * ((np.maximum(now - ill, 0) / 12) ** shape + levels[2]) ** (1 / shape)
    death = np.where(ill < (direct := now + levels[1] / 0.012), later, direct)
    seen = death < now + levels[3] / DROPOUT
    return np.sort(np.where(seen, entry + death, np.inf))[:, DEATHS - deaths - 1]


def replicate(scanned: bool, cutoff: float, rng: np.random.Generator) -> dict[str, Any]:
    trial = whole_trial(PATIENTS, not scanned, rng)
    truth = true_dates(trial, cutoff, not scanned, rng)
    data, seed = data_at(trial, cutoff, scanned), int(rng.integers(2**31))
    fit = ms.fit(model(scanned) | {"seed": seed}, data)
    result = ms.forecast(fit, {"OS": DEATHS}, cutoff=cutoff, accrual=PATIENTS, draws=DRAWS)
    forecasts = {
        "msengine": result.time(LEVELS).to_numpy()[0],
        "Weibull OS": from_os_alone(data, cutoff, True, rng),
        "Exponential OS": from_os_alone(data, cutoff, False, rng),
    }
    row = {"deaths": data.died.sum(), "truth": truth.mean()}
    for name, (low, median, high) in forecasts.items():
        row[f"{name} covers"] = np.mean((low <= truth) & (truth <= high))
        row[f"{name} error"] = np.abs(median - truth).mean()
    return row


def speed(rng: np.random.Generator) -> None:
    print_header("Data", "Patients who go on", "CPU seconds")
    for scanned, cutoff in ((False, 24.0), (True, 24.0), (False, 14.0), (True, 14.0)):
        data = data_at(whole_trial(1000, not scanned, rng), cutoff, scanned)
        fit, seconds = ms.fit(model(scanned), data), []
        for seed in range(3):
            fresh, began = ms.fit(fit.spec, data), time.process_time()
            ms.forecast(fresh, {"OS": 2 * DEATHS}, cutoff=cutoff, accrual=1000, seed=seed).time()
            seconds.append(time.process_time() - began)
        kind = f"{'scans' if scanned else 'exact'}, month {cutoff:g}"
        print_row([kind, 1000 - data.died.sum(), f"{np.median(seconds):.2f}"])


def main() -> None:
    given = arguments(__doc__, 250, ["exact", "scans", "speed"])
    warnings.simplefilter("ignore")
    names = ["msengine", "Weibull OS", "Exponential OS"]
    print_header("Progression", "Cut-off", "Deaths so far", "True month", *names)
    for at, kind in enumerate(("exact", "scans")):
        for when, cutoff in CUTOFFS.items() if kind in given.only else ():
            rng = np.random.default_rng([given.seed, at, int(cutoff)])
            runs = repeat(partial(replicate, kind == "scans", cutoff), given.runs, rng)
            cells = [
                f"{runs[f'{name} covers'].mean():.1%} ± {100 * runs[f'{name} covers'].sem():.1f}, "
                f"{runs[f'{name} error'].mean():.2f}"
                for name in names
            ]
            print_row([kind, when, f"{runs.deaths.mean():.0f}", f"{runs.truth.mean():.1f}", *cells])
    if "speed" in given.only:
        speed(np.random.default_rng(given.seed))


if __name__ == "__main__":
    main()
