"""What the simulation studies share: replicates on every core, and Markdown tables."""

import argparse
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from msengine.numerics import run_blocks

Replicate = Callable[[np.random.Generator], dict[str, Any]]


def arguments(description: str | None, runs: int, parts: Sequence[str] = ()) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=runs, help="replicates per scenario")
    parser.add_argument("--seed", type=int, default=2026)
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    return parser.parse_args()


def _block(replicate: Replicate, block: range, rng: np.random.Generator) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore")
    return [replicate(rng) for _ in block]


def repeat(replicate: Replicate, runs: int, rng: np.random.Generator) -> pd.DataFrame:
    """A row per replicate. Processes, since small fits spend much of their time in Python."""
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        blocks = run_blocks(partial(_block, replicate), runs, rng, block_size=5, executor=pool)
    return pd.DataFrame([row for block in blocks for row in block])


def print_header(*names: str) -> None:
    print()
    print_row(names)
    print_row(["---"] * len(names))


def print_row(cells: Iterable[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def one_transition(estimator: str, formula: str | None = None, **options: Any) -> dict[str, Any]:
    """The spec for a frame with the columns `time` and `event`."""
    transition = {"estimator": estimator, "formula": formula, "options": options}
    return {
        "data": {"layout": "survival", "time": "time", "event": "event"},
        "states": ["alive", "dead"],
        "transitions": {"alive -> dead": transition},
    }


def censor(times: np.ndarray, censoring: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    observed = {"time": np.minimum(times, censoring), "event": (times <= censoring).astype(int)}
    return pd.DataFrame(observed | columns)


def proportional_hazards(size: int, terms: int, rng: np.random.Generator) -> pd.DataFrame:
    """The first five of the normal covariates x0, x1, ... have an effect."""
    x = rng.normal(size=(size, terms))
    times = rng.exponential(size=size) / np.exp(0.4 * x[:, :5].sum(axis=1))
    covariates = pd.DataFrame(x).add_prefix("x")
    return censor(times + 1e-3, rng.uniform(0.5, 4, size)).join(covariates)


def illness_death(size: int, rng: np.random.Generator) -> pd.DataFrame:
    """The rates 0.5, 0.3 and 0.6, a covariate without effect, and times to five decimals."""
    progression, death, after = (
        np.ceil(rng.exponential(1e5 / rate, size)) for rate in (0.5, 0.3, 0.6)
    )
    pfs, end = np.minimum(progression, death), rng.integers(10**5, 6 * 10**5, size) + 0.5
    os = np.where(progression < death, progression + after, death)
    columns = {"pfs": np.minimum(pfs, end) / 1e5, "pfs_event": 1 * (pfs <= end)}
    columns |= {"os": np.minimum(os, end) / 1e5, "died": 1 * (os <= end)}
    return pd.DataFrame(columns | {"x": rng.normal(size=size)})
