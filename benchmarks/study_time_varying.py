"""`tv_cox` and `tv_aalen`: the paper's scenario, coverage and level, and real data held out."""

import shutil
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import msengine as ms
from _real_survival import HELD_BACK, TUNING, brier, export
from _study import arguments, censor, one_transition, print_header, print_row, repeat

SUBJECTS, HORIZON = 1000, 3.0
FALSE_POSITIVES = {10: 1.92, 50: 4.15, 100: 6.78}
EDGES = np.linspace(0, HORIZON, 301)
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2
TRUTH = np.array([0.18 + 0 * MIDDLES, np.where(MIDDLES <= 1, 0.2, 0.05), 0.1 * MIDDLES**2])
# The slopes of timecox's cumulative coefficients, between ten even times.
TIMECOX = """
suppressMessages(library(timereg)); d <- read.csv(commandArgs(TRUE)[1]); edges <- seq(0, 3, 0.3)
cum <- timecox(Surv(time, event) ~ ., d, n.sim = 0, robust = 0)$cum
slopes <- apply(cum[, -(1:2)], 2, function(b) diff(approx(cum[, 1], b, edges, rule = 2)$y) / 0.3)
cat(slopes)
"""


def simulate(terms, rng, size=SUBJECTS):
    x = rng.normal(size=(size, terms))
    level, times, gathered = rng.exponential(size=size), np.full(size, np.inf), np.zeros(size)
    for left, middle, effects in zip(EDGES, MIDDLES, TRUTH.T, strict=False):
        rate = 0.25**1.2 * middle**0.2 * np.exp(x[:, :3] @ effects)
        wait = (level - gathered) / rate
        times = np.where((wait >= 0) & (wait < EDGES[1]), left + wait, times)
        gathered += rate * EDGES[1]
    return censor(
        times, np.full(size, HORIZON), **{f"x{at}": column for at, column in enumerate(x.T)}
    )


def error(effects):
    """The integrated squared error, summed over the terms."""
    gaps = np.broadcast_to(effects, (len(effects), MIDDLES.size)).copy()
    gaps[:3] -= TRUTH
    return (gaps**2).mean(axis=1).sum() * HORIZON


def replicate(terms, options, rng):
    data = simulate(terms, rng)
    details = ms.fit(one_transition("tv_cox", ".", **options), data)["alive -> dead"].details
    effects = details["coefficient"].to_numpy()[:, np.searchsorted(details["edges"][1:-1], MIDDLES)]
    constant = ms.fit(one_transition("cox", "."), data).coefficients()["estimate"].to_numpy()
    kept = effects.any(axis=1)
    return {
        "tv_cox": error(effects),
        "cox": error(constant[:, None]),
        "true": kept[:3].sum(),
        "false": kept[3:].sum(),
        "constant": details["effect"].item(0) == "constant",
        "varying": details["effect"].item(2) == "time-varying",
    }


# The estimator, the subjects, the terms and what is special.
SCENARIOS = [
    ("tv_cox", 1000, 5, ""),
    ("tv_cox", 200, 5, ""),
    ("tv_aalen", 1000, 5, ""),
    ("tv_cox", 500, 5, "correlated"),
    ("tv_cox", 500, 20, "late entry"),
    ("tv_cox", 600, 5, "clusters"),
    ("tv_cox", 500, 5, "weights"),
    ("tv_aalen", 300, 5, "late entry"),
]


def scenario(estimator, size, terms, special, rng):
    """x0 is binary with a constant effect, x1's effect grows, x2's ends at time 1; others have none."""
    is_cox, sites = estimator == "tv_cox", size // 6 if special == "clusters" else size
    x = rng.uniform(-1, 1, (sites, terms))
    if special == "correlated":
        x = 0.7 * (x + rng.uniform(-1, 1, (size, 1)))
    x[:, 0] = x[:, 0] > 0
    truth = np.zeros((terms, MIDDLES.size))
    truth[:3] = 0.5 + 0 * MIDDLES, 0.3 * MIDDLES, 0.6 * (MIDDLES < 1)
    truth *= 1 if is_cox else 0.3

    def rates(rows):
        return 0.3 * np.exp(rows @ truth) if is_cox else 0.3 + rows @ truth

    site = np.arange(size) % sites
    x, level = x[site], rng.exponential(size=size)
    if special == "clusters":  # half of a site share their luck, so the margins stay as they are
        level = np.where(rng.random(size) < 0.5, rng.exponential(size=sites)[site], level)
    gathered = np.c_[np.zeros(size), rates(x).cumsum(axis=1) * EDGES[1]]
    times = np.array(
        [np.interp(*own, EDGES, right=np.inf) for own in zip(level, gathered, strict=True)]
    )
    data = censor(times, rng.uniform(1, 8, size).clip(max=HORIZON))
    data = data.join(pd.DataFrame(x).add_prefix("x"))
    spec = one_transition(estimator, " + ".join(data.columns[2:]))
    if special == "late entry":
        data = data.assign(entry=rng.uniform(-1, 1, size).clip(0)).query("entry < time")
        spec["data"]["entry"] = "entry"
    elif special == "clusters":
        data, spec["data"]["cluster"] = data.assign(site=site), "site"
    elif special == "weights":
        data, spec["data"]["weights"] = data.assign(w=rng.uniform(0.2, 3, size)), "w"
    return spec, data, truth, rates


def coverage(estimator, size, terms, special, rng):
    spec, data, truth, rates = scenario(estimator, size, terms, special, rng)
    model = ms.fit(spec, data)
    details, table = model["alive -> dead"].details, model.coefficients()

    ended = data.query("event == 1")["time"].to_numpy()
    at_events = truth[:, np.searchsorted(EDGES, ended) - 1]
    interval = np.searchsorted(details["edges"].to_numpy()[1:-1], ended)
    levels = pd.DataFrame(at_events.T).groupby(interval).mean().to_numpy().T
    lower, upper = np.moveaxis(details["coefficient_interval"].to_numpy(), 2, 0)
    inside = (lower <= levels) & (levels <= upper)
    average = pd.Series(at_events.mean(axis=1)).between(table["lower"], table["upper"])
    rejected = details["constant_p_value"].to_numpy() < 0.05
    curve = np.nan
    if special not in ("clusters", "weights"):  # their curves' limits come from refits
        profile = pd.DataFrame(np.full((1, terms), 0.5)).add_prefix("x").assign(x0=1)
        true = np.exp(-rates(profile.to_numpy()).cumsum()[[49, 99, 199]] * EDGES[1])
        found = model.interval("survival", EDGES[[50, 100, 200]], profile).squeeze()
        curve = float(((found["lower"] <= true) & (true <= found["upper"])).mean())
    return {
        "Average covered": average.mean(),
        "Band, constant": np.delete(inside, [1, 2], axis=0).mean(),
        "Band, growing": inside[1].mean(),
        "Band, ending": inside[2].mean(),
        "Survival covered": curve,
        "Test's level": np.delete(rejected, [1, 2]).mean(),
        "Test's power": rejected[1:3].mean(),
        "Constant called so": details["effect"].item(0) == "constant",
        "Growing called varying": details["effect"].item(1) == "time-varying",
    }


def print_coverage(runs, rng):
    for at, design in enumerate(SCENARIOS):
        found = repeat(partial(coverage, *design), runs, rng)
        if not at:
            print_header("Estimator", "n", "p", "Design", *found)
        print_row(
            [*design, *(f"{100 * v.mean():.1f} ({100 * v.sem():.1f})" for _, v in found.items())]
        )


def print_real_data(rng, repeats=5):
    warnings.simplefilter("ignore")
    print_header("Data", "Held back", "n", "Events", "Brier score of `cox`", "`tv_cox` above it, %")
    gaps = []
    for name in TUNING | HELD_BACK:
        data = export(name)
        folds = [rng.permutation(len(data)) % 5 for _ in range(repeats)]
        ours, cox = (
            np.mean([brier(data, estimator, fold) for fold in folds], axis=0)
            for estimator in ("tv_cox", "cox")
        )
        gap = pd.Series(100 * (ours - cox) / cox.mean())
        gaps.append(gap.mean())
        sizes = len(data), data["event"].sum(), f"{cox.mean():.4f}"
        print_row([name, name in HELD_BACK, *sizes, f"{gap.mean():+.2f} ({gap.sem():.2f})"])
    print_row(["Mean", "", "", "", "", f"{np.mean(gaps):+.2f}"])


def timecox(terms, rng):
    with tempfile.TemporaryDirectory() as folder:
        simulate(terms, rng).to_csv(file := Path(folder, "data.csv"), index=False)
        output = subprocess.run(
            ["Rscript", "-e", TIMECOX, file], capture_output=True, text=True, check=False
        ).stdout
    try:
        return {
            "error": error(
                np.repeat(np.array(output.split(), float).reshape(terms, 10), 30, axis=1)
            )
        }
    except ValueError:  # it stopped, or printed that its design was singular
        return {"error": np.nan}


def main():
    options = arguments(__doc__, 150, ["msengine", "paper", "coverage", "real", "timecox"])
    rng = np.random.default_rng(options.seed)
    for part, keys in (("msengine", {}), ("paper", {"method": "paper"})):
        if part not in options.only:
            continue
        print_header(
            "p",
            "`method: paper`" if keys else "`tv_cox`",
            "Constant Cox",
            "True positives of 3",
            "False positives",
            "Paper's",
            "x1 called constant",
            "x3 called time-varying",
        )
        for terms, published in FALSE_POSITIVES.items():
            runs = repeat(partial(replicate, terms, keys), options.runs, rng)
            errors = (
                f"{runs[name].mean():.3f} ({runs[name].sem():.3f})" for name in ("tv_cox", "cox")
            )
            print_row(
                [
                    terms,
                    *errors,
                    f"{runs['true'].mean():.1f}",
                    f"{runs['false'].mean():.1f}",
                    published,
                    f"{runs['constant'].mean():.0%}",
                    f"{runs['varying'].mean():.0%}",
                ]
            )
    if "coverage" in options.only:
        print_coverage(options.runs, rng)
    if "real" in options.only and shutil.which("Rscript"):
        print_real_data(rng)
    if "timecox" in options.only and shutil.which("Rscript"):
        print_header("p", "Runs", "`timecox`, median")
        found = repeat(partial(timecox, 10), 10, rng)["error"]  # minutes per fit at p = 50
        print_row([10, found.count(), f"{found.median():.2f}"])


if __name__ == "__main__":
    main()
