import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msengine as ms
from msengine.hazards import PiecewiseConstant
from support import endpoints_spec, from_hazard, illness_death, survival_spec

RNG = np.random.default_rng(1)
DATA = from_hazard(
    PiecewiseConstant([1]),
    300,
    2,
    x=RNG.uniform(1, 3, 300),
    z=RNG.normal(size=300),
    g=RNG.choice(["b", "a", "c"], 300),
    h=RNG.choice(["u", "v"], 300),
    k=RNG.choice([10, 2, 3], 300),
)


def cox(formula, data=DATA):
    return ms.fit(survival_spec({"estimator": "cox", "formula": formula}), data)


@pytest.mark.parametrize(
    "formula",
    [
        "__import__('os').system('touch {marker}')",
        "I(open('{marker}', 'w'))",
        "{{open('{marker}', 'w')}}",
        "log(x).tofile('{marker}')",
        "x.tofile('{marker}')",
        "I([open('{marker}', 'w') for v0 in x])",
        "I((lambda: 1)())",
        "C(x, ref=open('{marker}', 'w'))",
        "log(x, out=z)",
        "I(x[0])",
        "I(f'{{x}}')",
        "np.log(x)",
        "I('a' * 9 ** 9 ** 9)",
        "poly(x, 100000)",
        "(x + z + g + h + k) ** 99",
        "time ~ x",
        "x - 1",
        "x +",
        "2:x",
        "x | z",
        "log(g)",
    ],
)
def test_only_columns_and_listed_functions_are_allowed(formula, tmp_path):
    with pytest.raises(ms.SpecError, match="formula"):
        cox(formula.format(marker=tmp_path / "ran"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("alk.phos", "log(alk.phos) + z"),
        ("tumour size", "log(tumour size) + z"),
        ("size (mm)", "log(`size (mm)`) + z"),
        ("class", "log(class) + z"),
        ("log", "log(log) + z"),
        ("v1", "log(v1) + z"),
        ("größe", "log(größe) + z"),
        ("2nd", "log(2nd) + z"),
    ],
)
def test_awkward_names(name, formula):
    table = cox(formula, DATA.rename(columns={"x": name})).coefficients()
    assert list(table["term"]) == [f"log({name})", "z"]
    assert_allclose(
        table["estimate"], cox("y + z", DATA.assign(y=np.log(DATA.x))).coefficients()["estimate"]
    )


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("g", ["g[T.b]", "g[T.c]"]),
        ("C(g, ref='c')", ["C(g, ref='c')[T.a]", "C(g, ref='c')[T.b]"]),
        ("C(k)", ["C(k)[T.3]", "C(k)[T.10]"]),
        ("h * x", ["h[T.v]", "x", "h[T.v]:x"]),
        ("h:x", ["h[u]:x", "h[v]:x"]),
        (". - g - k", ["x", "z", "h[T.v]"]),
        (["x", "z"], ["x", "z"]),
    ],
)
def test_terms(formula, terms):
    assert list(cox(formula).coefficients()["term"]) == terms


@pytest.mark.parametrize(
    ("formula", "same_model"),
    [
        ("g:h", "g * h"),
        ("poly(x, 3)", "x + I(x^2) + I(x**3)"),
        ("bs(x, df=3)", "poly(x, 3)"),
        ("ns(x, 1)", "scale(x)"),
        ("center(x):z + z", "x:z + z"),
        ("I(g == 'b') + I(g != 'c')", "g"),
        ("I(1.5 < x <= 2)", "C((x > 1.5) & (x <= 2))"),
    ],
)
def test_what_was_learnt_in_fitting_is_used_in_prediction(formula, same_model):
    one_row = DATA.iloc[7].to_dict()
    assert_allclose(cox(formula).survival([1], one_row), cox(same_model).survival([1], one_row))


def test_a_natural_spline_is_linear_beyond_the_data():
    profiles = pd.DataFrame({"x": [4, 5, 6]})
    logs = np.log(cox("ns(x, 4)").cumulative_hazard([1], profiles).values.ravel())
    assert logs[2] - logs[1] == pytest.approx(logs[1] - logs[0])


@pytest.mark.parametrize(
    ("formula", "profile", "message"),
    [
        ("g", {"g": "d"}, "'d' was not seen in fitting"),
        ("I(g == 'a')", {"g": "d"}, "'d' was not seen in fitting"),
        ("C(k)", {"k": 4}, "'4' was not seen in fitting"),
        ("x + z", {"x": 1}, "no value for z"),
        ("x", {"x": np.nan}, "missing"),
        ("x", {"x": "old"}, "not a number"),
        ("x", {"x": [1, 2]}, "one value"),
        ("log(x)", {"x": 0}, "not a finite number"),
    ],
)
def test_bad_profiles_are_errors(formula, profile, message):
    with pytest.raises(ms.DataError, match=message):
        cox(formula).survival([1], profile)


def test_text_among_numbers_does_not_become_levels():
    data = DATA.astype({"x": object})
    data.loc[4, "x"] = "<1"
    with pytest.raises(ms.DataError, match="'x', row 4: '<1' is text among numbers"):
        cox("x", data)


def test_a_term_that_is_not_finite_names_its_rows():
    with pytest.raises(ms.DataError, match=r"row 3: 'log\(x\)' is not a finite"):
        cox("log(x)", DATA.assign(x=DATA.x.where(DATA.index != 3, 0)))


def test_comparisons_joined_by_and_need_brackets():
    data = illness_death(200, 1).assign(y=lambda d: (d["x"] >= 0.5) & (d["arm"] == "A"))

    def effect(formula):
        spec = endpoints_spec({"estimator": "exponential", "formula": formula})
        return ms.fit(spec, data.astype({"y": int})).coefficients()["estimate"].tolist()

    assert effect("I((x >= 0.5) & (arm == 'A'))") == pytest.approx(effect("y"))
    with pytest.raises(ms.SpecError, match="bracket each comparison"):
        effect("I(x >= 0.5 & y == 1)")


def test_a_condition_is_a_factor_however_it_arrives(tmp_path):
    high = DATA["x"] > 2
    data = DATA.assign(high=high, below=DATA["z"] * ~high, above=DATA["z"] * high)
    data.to_csv(path := tmp_path / "data.csv", index=False)
    expected = cox("below + above", data)
    for formula, source in (("I(x > 2):z", data), ("high:z", data), ("high:z", path)):
        fit = cox(formula, source)
        assert_allclose(fit.coefficients()["estimate"], expected.coefficients()["estimate"])
        assert_allclose(fit.survival([1], path), expected.survival([1], data))
    assert_allclose(*(fit.survival([1], {"high": yes, "z": 1}) for yes in (True, 1)))
    for formula in ("I(high * z)", "I((high == 'TRUE') * z)", "I((high != 0) * z)"):
        assert_allclose(*(cox(f, data).coefficients()["estimate"] for f in (formula, "above")))


@pytest.mark.parametrize(("formula", "remedy"), [("factor(k)", "C"), ("strata(k)", "options")])
def test_functions_of_r_are_pointed_to_their_counterparts(formula, remedy):
    with pytest.raises(ms.SpecError, match=f"may use. .*{remedy}"):
        cox(formula)


def test_a_level_that_looks_missing_can_be_predicted_for():
    data = illness_death(100, 1).assign(arm=lambda d: d.arm.replace("B", "[Unknown]"))
    transition = {"estimator": "exponential", "formula": "arm"}
    fit = ms.fit(endpoints_spec(transition, {"not_missing": "[Unknown]"}), data)
    assert_allclose(
        fit.survival([1], {"arm": "[Unknown]"}),
        fit.survival([1], pd.DataFrame({"arm": ["[Unknown]"]}))[0],
    )
