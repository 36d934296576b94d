"""`tv_cox` on the scenario of its paper, beside a constant Cox fit and timereg's `timecox`."""

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import msengine as ms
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
    options = arguments(__doc__, 150, ["msengine", "timecox"])
    rng = np.random.default_rng(options.seed)
    if "msengine" in options.only:
        print_header(
            "p",
            "`tv_cox`",
            "Constant Cox",
            "True positives of 3",
            "False positives",
            "Paper's",
            "x1 called constant",
            "x3 called time-varying",
        )
        for terms, published in FALSE_POSITIVES.items():
            runs = repeat(partial(replicate, terms, {}), options.runs, rng)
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
    if "timecox" in options.only and shutil.which("Rscript"):
        print_header("p", "Runs", "`timecox`, median")
        found = repeat(partial(timecox, 10), 10, rng)["error"]  # minutes per fit at p = 50
        print_row([10, found.count(), f"{found.median():.2f}"])


if __name__ == "__main__":
    main()
