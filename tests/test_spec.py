import numpy as np
import pytest

import msengine as ms
from support import illness_death, survival_spec, typed

GOOD = """\
data:
  layout: endpoints
  pfs: {time: pfs, event: pfs_event}
  os: {time: os, event: died}
states: [stable, progressed, dead]
transitions:
  stable -> progressed: fused_lasso
  stable -> dead: {estimator: cox, formula: x}
  progressed -> dead:
    estimator: cox
    options: {ties: breslow}
endpoints:
  OS: [dead]
"""


def fit_text(tmp_path, text, data=None):
    (tmp_path / "spec.yaml").write_bytes(text.encode())
    return ms.fit(tmp_path / "spec.yaml", data)


@pytest.mark.parametrize(
    ("right", "wrong", "expected"),
    [
        ("states:", "sates:", ["line 5", "'sates'", "Did you mean 'states'"]),
        ("layout: endpoints", "layout: endpoint", ["line 2", "Did you mean 'endpoints'"]),
        ("  os: {", "  oss: {", ["line 4", "'data.oss'", "Did you mean 'os'"]),
        ("event: died", "event: dide", ["line 4", "data.os.event", "Did you mean 'died'"]),
        ("event: died", "event: died, censored: died", ["line 4", "either `event`"]),
        ("fused_lasso", "fusedlasso", ["line 7", "Did you mean 'fused_lasso'"]),
        ("formula: x", "formula: xx", ["line 8", "no column 'xx'", "Did you mean 'x'"]),
        ("formula: x", "formual: x", ["line 8", "Did you mean 'formula'"]),
        ("ties: breslow", "ties: bresslow", ["line 11", "options.ties", "Did you mean 'breslow'"]),
        ("ties: breslow", "tie: breslow", ["line 11", "Did you mean 'ties'"]),
        ("stable -> dead", "stabel -> dead", ["line 8", "Did you mean 'stable'"]),
        ("stable -> dead", "stable -> progressed", ["line 8", "already given on line 7"]),
        ("stable -> dead", "stable->progressed", ["line 8", "given twice"]),
        ("stable -> dead", "stable to dead", ["line 8", "FROM -> TO"]),
        ("stable -> dead", "dead -> dead", ["line 8", "goes nowhere"]),
        ("OS: [dead]", "OS: [death]", ["line 13", "Did you mean 'dead'"]),
        (
            "estimator: cox, f",
            "estimator: nelson_aalen, f",
            ["line 8", "does not handle covariates"],
        ),
        ("  OS: [dead]", "\tOS: [dead]", ["line 13", "not tabs"]),
        ("fused_lasso", "!!python/object/apply:os.getcwd []", ["line 7", "not allowed"]),
        ("endpoints:\n", "seed: many\nendpoints:\n", ["line 12", "valid integer"]),
    ],
)
def test_an_error_gives_the_key_the_line_and_a_remedy(tmp_path, right, wrong, expected):
    with pytest.raises(ms.SpecError) as error:
        fit_text(tmp_path, GOOD.replace(right, wrong), illness_death(60, 1))
    for part in ["spec.yaml", *expected]:
        assert part in str(error.value)


def test_specs_as_people_type_them(tmp_path):
    text = (
        "\N{ZERO WIDTH NO-BREAK SPACE}states: [no, off, 1, 01]\r\ntransitions:\r\n"
        "  no->off: &slow {hazard: 1e-3}\r\n  off ->1: {<<: *slow}\r\n  1 -> 01: {hazard: 0}\r\n"
    )
    fit = fit_text(tmp_path, text)
    assert fit.states == ("no", "off", "1", "01")
    assert fit.occupation([100]).sel(state="off").item() == pytest.approx(0.1 * np.exp(-0.1))


def test_a_data_path_is_relative_to_the_spec_with_either_slash(tmp_path):
    (tmp_path / "in").mkdir()
    illness_death(60, 1).to_csv(tmp_path / "in" / "trial.csv")
    fit = fit_text(tmp_path, GOOD.replace("data:", "data:\n  path: in\\trial.csv"))
    assert fit.history.subjects == 60


@pytest.mark.parametrize(
    "text",
    [
        "a: " + "[" * 50 + "]" * 50,
        "a: &a [*a]",
        "a0: &a0 [x, x]\n"
        + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}, *a{n - 1}]\n" for n in range(1, 18)),
        "# " + "x" * 1_000_001,
    ],
    ids=["deep", "circular", "exploding", "long"],
)
def test_an_oversized_spec_is_refused(tmp_path, text):
    with pytest.raises(ms.SpecError, match="at most"):
        fit_text(tmp_path, text)


@pytest.mark.parametrize(
    ("hazard", "cumulative"),
    [
        (0.5, 1.5),
        ({"median": 3}, np.log(2)),
        ({"median": 3, "shape": 2}, np.log(2)),
        ({"rate": 0.5, "shape": 2}, 4.5),
        ({"rates": [1, 0.5], "change_points": [2]}, 2.5),
    ],
)
def test_typed_hazards(hazard, cumulative):
    assert ms.fit(typed(hazard, 0, 0)).cumulative_hazard([3])[0, 0] == pytest.approx(cumulative)


@pytest.mark.parametrize(
    "hazard",
    [
        -1,
        "fast",
        float("inf"),
        {"rate": 1, "median": 2},
        {"rates": [1, 2]},
        {"median": 0},
        {},
        {"rates": [1, 2, 3], "change_points": [2, 1]},
        {"median": 1e-300, "shape": 9},
    ],
)
def test_impossible_hazards_are_refused(hazard):
    with pytest.raises(ms.SpecError, match="stable -> progressed.hazard"):
        ms.fit(typed(hazard, 1, 1))


def test_a_spec_object_is_as_good_as_its_dict():
    spec = typed(1, 2, 3, initial={"stable": 0.75, "progressed": 0.25})
    for given in (ms.ModelSpec(**spec), ms.ModelSpec.load(spec)):
        assert ms.fit(given).occupation([0]).values.tolist() == [[0.75, 0.25, 0]]


def test_an_estimator_needs_data():
    with pytest.raises(ms.SpecError, match=r"data\.path"):
        ms.fit(survival_spec())
    with pytest.raises(ms.SpecError, match="'data': is required"):
        ms.fit(survival_spec() | {"data": None})
