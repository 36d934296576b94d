"""Specs, data and reference values that several test files use."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
REFERENCE = ROOT / "tests" / "reference"
STATES = ["stable", "progressed", "dead"]
MOVES = ["stable -> progressed", "stable -> dead", "progressed -> dead"]
NOBODY = np.empty((1, 0))


def shared(path):
    if not (SHARED / path).exists():
        pytest.skip(f"../shared/{path} is not distributed with the project")
    return json.loads((SHARED / path).read_text()) if path.endswith(".json") else SHARED / path


def from_r(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def example_data(name):
    return pd.read_csv(ROOT / "specs" / "data" / f"{name}.csv")


def each(transition):
    """The three illness-death transitions, alike or from a list."""
    return dict(
        zip(MOVES, transition if isinstance(transition, list) else [transition] * 3, strict=True)
    )


def typed(*hazards, clock="forward", **keys):
    transitions = each([{"hazard": hazard} for hazard in hazards])
    transitions[MOVES[2]]["clock"] = clock
    endpoints = {"PFS": STATES[1:], "OS": ["dead"]}
    return {"states": STATES, "transitions": transitions, "endpoints": endpoints} | keys


def endpoints_spec(transition="nelson_aalen", data=None, **keys):
    outcomes = {"pfs": {"time": "pfs", "event": "pfs_event"}, "os": {"time": "os", "event": "died"}}
    data = {"layout": "endpoints", **outcomes, **(data or {})}
    return {"data": data, "states": STATES, "transitions": each(transition)} | keys


def survival_spec(transition="nelson_aalen", data=None, **keys):
    data = {"layout": "survival", "time": "time", "event": "event", **(data or {})}
    return {
        "data": data,
        "states": ["alive", "dead"],
        "transitions": {"alive -> dead": transition},
    } | keys


def intervals_spec(transitions, data=None, **keys):
    columns = {name: name for name in ("id", "start", "stop", "from", "to")}
    ends = (end for key in transitions for move in key.split(", ") for end in move.split(" -> "))
    data = {"layout": "intervals", **columns, **(data or {})}
    return {"data": data, "states": list(dict.fromkeys(ends)), "transitions": transitions} | keys


def stays(*rows):
    return pd.DataFrame(rows, columns=["id", "start", "stop", "from", "to"])


def outcomes(*rows):
    return pd.DataFrame(rows, columns=["pfs", "pfs_event", "os", "died"])


def oak_spec(transition, **data):
    pfs, os = {"time": "PFS", "censored": "PFS.CNSR"}, {"time": "OS", "censored": "OS.CNSR"}
    keys = {"path": shared("data/oak.csv"), "id": "PtID", "pfs": pfs, "os": os}
    return endpoints_spec(transition, keys | data, by="TRT01P")


def gbcs_spec(transition):
    pfs, os = {"time": "rectime", "event": "censrec"}, {"time": "survtime", "event": "censdead"}
    return endpoints_spec(transition, {"path": shared("data/gbcs.csv"), "pfs": pfs, "os": os})


def colon():
    names = {"recurrence_days": "pfs", "recurred": "pfs_event", "last_seen_days": "os"}
    return example_data("colon").rename(columns=names)


def illness_death(size, seed, rates=(0.5, 0.3, 0.6), effect=0.0):
    """Constant hazards, each multiplied by exp(effect * x), and uniform censoring."""
    rng = np.random.default_rng(seed)
    x, arm = rng.normal(size=size), rng.choice(["A", "B"], size)
    progression, death, after = (
        rng.exponential(1 / rate, size) / np.exp(effect * x) for rate in rates
    )
    pfs, censoring = np.minimum(progression, death), rng.uniform(1, 6, size)
    os = np.where(progression < death, progression + after, death)
    columns = (
        np.minimum(pfs, censoring),
        pfs <= censoring,
        np.minimum(os, censoring),
        os <= censoring,
    )
    return outcomes(*zip(*columns, strict=True)).assign(x=x, arm=arm)


def from_hazard(hazard, size, seed, risk=1.0, mean_censoring=2.0, **columns):
    rng = np.random.default_rng(seed)
    times = hazard.inverse((rng.exponential(size=size) / risk)[None], NOBODY)[0]
    censoring = rng.exponential(mean_censoring, size)
    return pd.DataFrame(
        {"time": np.minimum(times, censoring), "event": times <= censoring} | columns
    )


def rule_counts(fit):
    return {note.rule: note.count for note in fit.notes if note.rule}


def event_counts(fit):
    return fit.history.counts()["events"].sum("time").to_series().to_dict()


def prothr_spec(transition):
    moves = ["normal -> low", "normal -> dead", "low -> normal", "low -> dead"]
    data = {"layout": "msdata", "path": shared("data/prothr.csv")}
    return {
        "data": data,
        "states": ["normal", "low", "dead"],
        "transitions": dict.fromkeys(moves, transition),
    }


def trial_spec(ratio=0.7, size=200, hazards=(0.5, 0.3, 0.6), treated=None, control=None, **keys):
    arms = {
        "control": {"size": size, "hazards": each(list(hazards))} | (control or {}),
        "treated": {"like": "control", "hazard_ratio": ratio} | (treated or {}),
    }
    spec = {"states": STATES, "endpoints": {"PFS": STATES[1:], "OS": ["dead"]}, "arms": arms}
    return (
        spec
        | {"accrual": {"duration": 2}, "analyses": {"PFS": {"events": size}}, "replicates": 4000}
        | keys
    )


def assert_share(found, expected, replicates):
    """Within four Monte Carlo errors."""
    expected = np.asarray(expected)
    assert (
        np.abs(np.asarray(found) - expected)
        <= 4 * np.sqrt(expected * (1 - expected) / replicates) + 1e-9
    ).all()
