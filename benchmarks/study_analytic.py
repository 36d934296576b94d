"""Analytic power beside simulated power, and the processor time that it takes."""

import time
import warnings
from pathlib import Path

import numpy as np

import msengine as ms
from _study import arguments, print_header, print_row

OAK = Path(__file__).parents[2] / "shared" / "data" / "oak.csv"
MOVES = ("stable -> progressed", "stable -> dead", "progressed -> dead")
CURVES = {"curves": {"pfs": 5, "os": 12}}
LATE = {"name": "fleming_harrington", "rho": 0, "gamma": 1}


def trial(effect, analysis, control=CURVES, name="OS", **keys):
    arms = {"control": control, "new": {"like": "control", **effect}}
    return {
        "arms": arms,
        "patients": 540,
        "accrual": {"duration": 18},
        "analyses": {name: analysis},
    } | keys


def ratio(value, **keys):
    return {"endpoint_hazard_ratio": value, **keys}


def typed_designs():
    two, cured = {"events": [220, 330]}, {"curves": {"os": {"median": 12, "cure": 0.3}}}
    scans = {"every": 2, "window": 0.25, "missed": 0.1}
    strata = {
        "good": {"share": 0.5, "hazard_ratio": 0.5},
        "poor": {"share": 0.5, "hazard_ratio": 1.5},
    }
    yield "Proportional hazards", trial(ratio(0.72), two)
    yield "Ratio 0.5, 90 events", trial(ratio(0.5), {"events": [60, 90]}, patients=150)
    yield "Delay of 4", trial(ratio(0.6, lag=4), two)
    yield "Delay of 6, weights (0, 1)", trial(ratio(0.6, lag=6), two | {"test": LATE})
    yield (
        "Delay of 4, futility",
        trial(ratio(0.6, lag=4), two | {"futility": {"hazard_ratio": [0.9]}}),
    )
    yield "Cure", trial(ratio(0.7), {"events": [200, 280]}, cured)
    yield "Cure and delay", trial(ratio(0.55, lag=3), {"events": [200, 280]}, cured)
    yield (
        "Beta spending",
        trial(ratio(0.72), {"events": [110, 220, 330], "futility": {"beta": 0.2}}),
    )
    yield "Margin of 1.3", trial(ratio(0.95), two | {"margin": 1.3})
    yield "Scans", trial(ratio(0.72), two, name="PFS", scans={"every": 3}, dropout={"rate": 0.01})
    yield (
        "Missed scans, weights (0, 1)",
        trial(ratio(0.6, lag=3), two | {"test": LATE}, name="PFS", scans=scans),
    )
    stratified = {"name": "logrank", "stratified": True}
    yield "Stratified", trial(ratio(0.72), two | {"test": stratified}, strata=strata)
    yield (
        "Switching",
        trial(ratio(0.65), two, CURVES | {"switch": {"probability": 0.4, "hazard_ratio": 0.7}}),
    )
    for name in ("rmst", "milestone"):
        analysis = {"times": [24, 32], "test": {"name": name, "time": 18}}
        yield f"`{name}`", trial(ratio(0.6, lag=3), analysis)
    responding, analysis = CURVES | {"response": 0.15}, {"times": [12, 24], "test": "proportion"}
    yield "`proportion`", trial(ratio(0.7, response=0.25), analysis, responding, "ORR")


def fitted(estimator, formula=None, clock="forward"):
    outcomes = {name.lower(): {"time": name, "censored": f"{name}.CNSR"} for name in ("PFS", "OS")}
    transitions = {move: {"estimator": estimator, "formula": formula} for move in MOVES}
    transitions[MOVES[2]]["clock"] = clock
    data = {"path": OAK, "layout": "endpoints", "id": "PtID", **outcomes}
    states = ["stable", "progressed", "dead"]
    return ms.fit({"data": data, "states": states, "transitions": transitions, "by": "TRT01P"})


def fitted_designs():
    fits = {
        "Nelson-Aalen": fitted("nelson_aalen"),
        "Weibull, reset clock": fitted("weibull", clock="reset"),
        "Cox, three covariates": fitted("cox", "BAGE + SEX + ECOGGR"),
    }
    for name, fit in fits.items():
        arms = {group: {"model": fit, "group": group} for group in sorted(fit.groups)}
        yield f"OAK, {name}", trial({}, {"events": [200, 300]}, arms=arms, accrual={"duration": 8})
    control = {"model": fits["Nelson-Aalen"], "group": "Docetaxel"}
    yield (
        "OAK control, delayed PFS",
        trial(ratio(0.6, lag=2), {"events": [250, 380]}, control, "PFS"),
    )


def compare(spec, runs, seed):
    """The analytic and simulated power, and the widest gap in the power by any look."""
    found, simulated = ms.analytic(spec), ms.simulate(spec, runs, seed)
    gaps = (found.looks - simulated.looks)["cumulative_power"]
    return f"{found.power.item():.3f}", f"{simulated.power.item():.3f}", f"{np.abs(gaps).max():.3f}"


def main():
    options = arguments(__doc__, runs=40_000, parts=("typed", "fitted"))
    warnings.simplefilter("ignore", ms.MsengineWarning)
    designs = [*typed_designs()] if "typed" in options.only else []
    designs += fitted_designs() if "fitted" in options.only and OAK.exists() else []
    columns = "simulated", "Widest gap"
    print_header("Design", "1:1, analytic", *columns, "2:1, analytic", *columns, "Seconds")
    for name, spec in designs:
        _, new = spec["arms"]
        uneven = spec | {"arms": spec["arms"] | {new: spec["arms"][new] | {"allocation": 2}}}
        cells = [
            cell for each in (spec, uneven) for cell in compare(each, options.runs, options.seed)
        ]
        start = time.process_time()
        ms.analytic(spec).looks.load()
        print_row([name, *cells, f"{time.process_time() - start:.2f}"])


if __name__ == "__main__":
    main()
