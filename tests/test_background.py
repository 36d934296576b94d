"""Background mortality, against flexsurv, sums by hand and a simulated truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize

import msengine as ms
from support import endpoints_spec, shared, survival_spec, trial_spec

pytestmark = pytest.mark.filterwarnings("ignore:.*Kaplan-Meier")
MOVE = "alive -> dead"


def mortality(age, sex, year):
    """Per year, and constant after the table's last age and year."""
    age, year = np.minimum(np.floor(age), 100), np.minimum(np.floor(year), 2010)
    return np.exp(0.09 * (age - 108) - 0.02 * (year - 2000)) * np.where(sex == "male", 1.5, 1)


AXES = {"age": range(40, 101), "sex": ["female", "male"], "year": range(2000, 2011)}
TABLE = pd.MultiIndex.from_product(AXES.values(), names=AXES).to_frame(index=False)
TABLE["rate"] = mortality(TABLE["age"], TABLE["sex"], TABLE["year"])
BACKGROUND = {"table": TABLE, "sex": "sex", "year": "year"}
DAYS = (np.arange(60 * 360) + 0.5) / 360


def dying(people, own, join=np.add):
    """The cumulative hazard at the end of each of `DAYS`."""
    age, sex, year = (people[key].to_numpy()[:, None] for key in AXES)
    return join(mortality(age + DAYS, sex, year + DAYS), own).cumsum(axis=1) / 360


def cohort(size):
    """Progression at 0.3 a year. An excess of 0 before it, and after it a Weibull's that x doubles."""
    rng = np.random.default_rng(size)
    kinds = pd.DataFrame({"age": [60, 72.5, 85], "sex": ["male", "female", "male"]})
    kinds["year"] = [2001, 2004.25, 2008]
    kind, x = rng.integers(3, size=size), rng.integers(2, size=size)
    levels = [np.interp(rng.exponential(size=size), own, DAYS) for own in dying(kinds, 0)]
    other, ill = np.choose(kind, levels), rng.exponential(1 / 0.3, size)
    death = np.minimum(other, ill + (rng.exponential(size=size) / (0.1 * 2**x)) ** (1 / 1.3))
    end, left = rng.uniform(4, 12, size), np.minimum(ill, death)
    times = {"pfs": np.minimum(left, end), "pfs_event": left < end, "os": np.minimum(death, end)}
    frame = kinds.iloc[kind].reset_index(drop=True).assign(x=x, **times, died=death < end)
    return frame.assign(time=frame["os"], event=frame["died"], lifetime=death)


def one_move(move, background=None, unit="years", **keys):
    move = {"estimator": move} if isinstance(move, str) else move
    return survival_spec(
        move | {"background": BACKGROUND | (background or {})}, {"unit": unit}, **keys
    )


@pytest.mark.parametrize(
    ("estimator", "case", "cure"),
    [
        ("weibull", "weibull_ph", None),
        ("gengamma", "gengamma", None),
        ("weibull", "os_mixture_with_background", "mixture"),
    ],
)
def test_excess_hazards_equal_flexsurvs(estimator, case, cure):
    whole = shared("reference/long_term/flexsurv_relative_survival.json")
    reference = (whole | shared("reference/long_term/flexsurvcure_weibull.json"))[case]
    life = {"table": shared("data/lifetable_us_female_1990.csv"), "rate": "hazard_per_year"}
    move = {"estimator": estimator, "formula": "hormone", "options": {"cure": cure}}
    keys = {"time": "os_years", "event": "died", "unit": "years"}
    fit = ms.fit(survival_spec(move | {"background": life}, keys), shared("data/gbcs_hta.csv"))
    loglik = reference["loglik"] + whole["omitted_constant"]
    assert_allclose(fit[MOVE].details["loglik"], loglik, atol=1e-5, rtol=0)
    errors = fit.coefficients()["standard_error"]
    assert_allclose(errors, reference["parameters"][-1]["working_se"], 1e-3)
    if not cure:
        expected = whole["all_cause_survival_mean_over_subjects"][case]
        assert_allclose(fit.survival([1, 5, 10, 20]).values.ravel(), expected, 1e-4)
    profiles = pd.DataFrame({"hormone": [0, 1], "age": 50})
    curves = fit.interval("survival", [1, 5, 10, 20], covariates=profiles)
    others = np.exp(-pd.read_csv(life["table"])["hazard_per_year"][50:].cumsum().to_numpy())
    expected, others = pd.DataFrame(reference["predictions"][:8]), others[[0, 4, 9, 19] * 2]
    assert_allclose(curves["estimate"].values.ravel() / others, expected["estimate"], 1e-3)
    for side in ("lower", "upper"):
        gaps = curves[side].values.ravel() / others - expected[f"sim_{side}"]
        assert (gaps / expected["delta_se"]).abs().max() < 0.5


@pytest.mark.parametrize(("method", "join"), [("excess", np.add), ("floor", np.maximum)])
@pytest.mark.parametrize(("unit", "year"), [("years", 1), ("days", 365.25)])
def test_curves_equal_sums_by_the_day(method, join, unit, year):
    """The subjects pass birthdays, New Years, and the table's last age and year."""
    data = cohort(300).assign(time=lambda d: d["time"] * year)
    table = TABLE.assign(qx=-np.expm1(-TABLE["rate"]), sex=TABLE["sex"].str[0].str.upper())
    life = {"method": method, "table": table.drop(columns="rate")[::-1]}
    fit = ms.fit(one_move("loglogistic", life, unit), data)
    shape, scale = (float(fit[MOVE].details[key]) for key in ("shape", "scale"))
    own = np.diff(np.log1p((np.arange(DAYS.size + 1) / 360 * year / scale) ** shape)) * 360
    people = pd.DataFrame({"age": [45, 70.25, 97.5], "sex": ["male", "female", "male"]})
    people["year"] = [2000, 2003.5, 2009.75]
    expected, years = dying(people, own, join), np.array([1, 5, 20, 50])
    found = fit.cumulative_hazard(years * year, people).values[:, :, 0]
    assert_allclose(found, expected[:, years * 360 - 1], atol=1e-6 if method == "excess" else 1e-3)
    mean = fit.restricted_mean([np.inf], population=people).item() / year
    assert_allclose(mean, np.exp(-expected).mean(axis=0).sum() / 360, 2e-3)
    hazard, x = fit[MOVE].hazard, np.array([[45, 2000, 1, 0], [97.5, 2009.75, 0, 0]])
    levels = np.array([[1e-6, 0.01, 0.7, 3, 40]])
    assert_allclose(hazard.cumulative(hazard.inverse(levels, x), x), levels.repeat(2, 0), 1e-8)


def test_a_known_truth_on_a_reset_clock_is_fitted_saved_and_simulated(tmp_path):
    data = cohort(4000)
    TABLE.to_csv(path := tmp_path / "life.csv", index=False)
    life = {"background": BACKGROUND | {"table": path}}
    later = {"estimator": "weibull", "formula": "x", "clock": "reset"} | life
    fit = ms.fit(
        endpoints_spec(["exponential", {"hazard": 0} | life, later], {"unit": "years"}), data
    )
    assert not [note for note in fit.notes if note.warning]
    details, effect = fit["progressed -> dead"].details, fit.coefficients().iloc[0]
    assert abs(effect["estimate"] - np.log(2)) < 3 * effect["standard_error"]
    assert abs(details["shape"] - 1.3) < 3 * details["shape_standard_error"]
    times = np.array([3, 10, 16])
    curve = fit.interval("survival", times).sel(endpoint="OS")
    truth = (data["lifetime"].to_numpy()[:, None] > times).mean(axis=0)
    assert_allclose(curve["estimate"], truth, atol=0.012)
    binomial = 2 * 1.96 * np.sqrt(truth * (1 - truth) / len(data))
    assert_allclose((curve["upper"] - curve["lower"]) / binomial, 0.9, atol=0.35)

    fit.save(tmp_path / "whole", include_data=True)
    fit.save(tmp_path / "bare")
    path.unlink()
    whole, bare = ms.load(tmp_path / "whole"), ms.load(tmp_path / "bare")
    assert_allclose(bare.survival(times, population=data), fit.survival(times), atol=1e-6)
    with pytest.raises(ms.MsengineError, match="include_data"):
        bare.survival(times)
    assert len(whole.bootstrap(2).interval("survival", [3])["lower"]) == 1
    design = trial_spec(accrual={"duration": 1}, analyses={"OS": {"times": [30]}})
    design["arms"]["control"] = {"size": 10_000, "model": whole}
    patients = ms.simulate(design, 1).trial(0).query("arm == 'control'")
    lived = (patients["OS"].to_numpy()[:, None] > times).mean(axis=0)
    assert_allclose(lived, curve["estimate"], atol=0.02)  # four standard errors


def test_a_floor_on_a_reset_clock_counts_age_from_the_origin():
    floor = {"hazard": 0.05, "clock": "reset", "background": BACKGROUND | {"method": "floor"}}
    fit = ms.fit(
        endpoints_spec([{"hazard": 0.3}, {"hazard": 0}, floor], {"unit": "years"}), cohort(50)
    )
    person = pd.DataFrame({"age": [65], "sex": "male", "year": 2001})
    gathered = dying(person, 0.05, np.maximum)[0, : 20 * 360]
    ill = (0.3 * np.exp(-0.3 * DAYS[: 20 * 360] + gathered - gathered[-1])).sum() / 360
    assert_allclose(fit.occupation([20], person).values.ravel()[1], ill, 1e-3)


def test_weights_groups_and_delayed_entry():
    data = cohort(400).assign(w=lambda d: 1 + d.index % 2, entry=lambda d: d["time"] / 3)
    move = {"estimator": "piecewise", "options": {"cuts": [3]}}
    spec = one_move(move, by="x")
    weighted = ms.fit(spec | {"data": spec["data"] | {"weights": "w", "entry": "entry"}}, data)
    copies = data.loc[data.index.repeat(data["w"])].query("x == 1").reset_index()
    alone = ms.fit(one_move(move) | {"data": spec["data"] | {"entry": "entry"}}, copies)
    for key in ("loglik", "levels", "levels_standard_error", "expected_events"):
        assert_allclose(weighted.group("1")[MOVE].details[key], alone[MOVE].details[key], 1e-4)


def spoiled(frame, row, **values):
    return frame.assign(**{k: frame[k].where(frame.index != row, v) for k, v in values.items()})


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (
            TABLE.drop(index=30),
            "beside row 29: there is no row for age 41, sex 'female', year 2008",
        ),
        (TABLE.query("age % 5 == 0"), "no row for age 41"),
        (
            pd.concat([TABLE, TABLE[:1]], ignore_index=True),
            "rows 0, 1342: age 40, .* more than once",
        ),
        (spoiled(TABLE, 7, rate=np.nan), "column 'rate', row 7: .* is missing"),
        (spoiled(TABLE, 7, age="40+"), "column 'age', row 7: '40\\+' is not a whole age"),
        (TABLE.assign(rate=1000 * TABLE["rate"]), "not per 1,000"),
        (
            spoiled(TABLE, 7, rate=1.0).rename(columns={"rate": "qx"}),
            "row 7: .* probability below 1",
        ),
        (TABLE.assign(qx=0.1), "name its column of mortality"),
        (TABLE.drop(columns="year"), "no column 'year'"),
        ("nowhere.csv", "nowhere.csv"),
    ],
)
def test_a_faulty_table_is_refused(table, words):
    with pytest.raises(ms.DataError, match=words):
        ms.fit(one_move("weibull", {"table": table}), cohort(50))


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"age": np.nan}, "age"),
        ({"age": 20}, "'20' is not among the life table's ages, 40 to 100"),
        ({"age": 25_000}, "not among the life table's ages"),
        ({"sex": "other"}, "'other' is not among the life table's sexes"),
        ({"year": 1999}, "from the life table's first, 2000"),
    ],
)
def test_a_subject_who_is_not_in_the_table_is_named(values, words):
    spec, data = one_move({"hazard": 0.1}), cohort(50)
    with pytest.raises(ms.DataError, match=words) as caught:
        ms.fit(spec, spoiled(data, 17, **values))
    assert "row 17" in str(caught.value)
    with pytest.raises(ms.DataError, match=words):
        ms.fit(spec, data).survival([1], {"age": 60, "sex": "male", "year": 2001} | values)


def test_what_cannot_be_made_right_is_refused_or_warned_of():
    data, spec = cohort(200), one_move("weibull")
    healthy = data.assign(event=data.index < 3, age=90)
    for faulty, rows, words in [
        (one_move("aalen"), data, "'aalen' does not handle excess hazard"),
        (one_move("cox"), data, "'cox' does not handle excess hazard"),
        (one_move("cox", {"method": "floor"}), data, "a step estimate has no rate"),
        (one_move("weibull", unit=None), data, "data.unit': is required with `background`"),
        (
            spec | {"data": spec["data"] | {"rounded": {"to": 0.01, "direction": "up"}}},
            data.round(2),
            "exact times",
        ),
        (one_move("exponential"), healthy, "`rate` runs off.* expects .* and there are 3"),
    ]:
        with pytest.raises(ms.MsengineError, match=words):
            ms.fit(faulty, rows)
    with pytest.warns(ms.MsengineWarning, match="Rates are per year"):
        ms.fit(one_move("weibull", {"table": TABLE.assign(rate=TABLE["rate"] / 365)}), data)
    with pytest.warns(ms.MsengineWarning, match="ends at age 89"):
        ms.fit(one_move("weibull", {"table": TABLE.query("age < 90")}), data)


def test_the_quick_sums_on_a_reset_clock_equal_the_general_ones_and_waning(monkeypatch):
    data = cohort(300).assign(z=np.linspace(-1, 1, 300))
    later = {"estimator": "weibull", "formula": "x + z", "clock": "reset", "background": BACKGROUND}
    spec = endpoints_spec(["exponential", {"hazard": 0.01}, later], {"unit": "years"}, draws=50)
    fit, people = ms.fit(spec, data), data[:40]
    at_once = {"from": 0, "until": 0, "to": {"x": 0}}
    waned = fit.interval("survival", [8], covariates=people[:1].assign(x=1), waning=at_once)
    same = fit.interval("survival", [8], covariates=people[:1].assign(x=0))
    assert_allclose(waned.to_array(), same.to_array(), atol=2e-3)

    def answers():
        ill = {"from_state": "progressed", "start": 3, "time_in_state": 1}
        means = fit.restricted_mean([12], population=people) / 12
        return [*means.values.ravel(), *fit.occupation([9], people[:2], **ill).values.ravel()]

    quick = answers()
    monkeypatch.setattr("msengine.predict._exits.gone_with_background", lambda *_: None)
    assert_allclose(quick, answers(), atol=1e-9)


def test_compare_tries_those_that_can_fit_an_excess():
    table = ms.compare(one_move("weibull"), cohort(200)).set_index("estimator")
    assert "fused_lasso" not in table.index
    assert table.loc["gengamma", "loglik"] >= table.loc[["weibull", "gamma"], "loglik"].max()


@pytest.mark.parametrize("move", ["weibull", {"hazard": 0, "clock": "reset"}])
def test_a_table_that_expects_more_deaths_than_there_are_warns(move):
    life = {"method": "floor", "table": TABLE.assign(rate=4 * TABLE["rate"])}
    with pytest.warns(ms.MsengineWarning, match="too high within the follow-up"):
        ms.fit(one_move(move, life), cohort(200))


def test_groups_by_sex_each_have_their_own_rates(tmp_path):
    fit = ms.fit(one_move({"hazard": 0}, by="sex"), cohort(60))
    fit.save(tmp_path / "model.msm")
    people = pd.DataFrame({"age": 70, "sex": list(fit.groups), "year": 2003})
    expected = np.exp(-dying(people, 0)[:, 10 * 360 - 1])
    for model in (fit, ms.load(tmp_path / "model.msm")):
        for more in ({}, {"sex": "female"}):
            found = model.survival([10], {"age": 70, "year": 2003} | more)
            assert_allclose(found.to_numpy().ravel(), expected, rtol=1e-9)


@pytest.mark.parametrize(
    "later", [{"changes": {5: {"age": 75}}}, {"waning": {"from": 1, "until": 2, "to": {"age": 75}}}]
)
def test_nobody_ages_twice(later):
    fit = ms.fit(one_move({"hazard": 0}), cohort(60))
    with pytest.raises(ms.DataError, match="takes 'age' at time 0 and adds the time since"):
        fit.survival([10], **later)


def test_a_small_excess_is_fitted_at_the_highest_of_its_peaks():
    """A few die within months, and the rest have an excess that grows."""
    people = pd.DataFrame({"age": [82.0], "sex": "male", "year": 2001.0})
    early, late = (-np.log((np.arange(size) + 0.5) / size) for size in (18, 300))
    time = np.r_[0.5 * early**0.5, np.interp(late, dying(people, 0.05 * DAYS / 3)[0], DAYS)]
    time = np.ceil(12 * time) / 12
    known = mortality(82 + time, "male", 2001 + time)

    def minus_loglik(theta):
        law = stats.lognorm(np.exp(theta[1]), scale=np.exp(theta[0]))
        return -np.log(law.pdf(time) + known * law.sf(time)).sum()

    peaks = [-minimize(minus_loglik, start).fun for start in ([2.5, -0.7], [3.5, 0.7])]
    assert np.ptp(peaks) > 0.1
    fit = ms.fit(one_move("lognormal"), people.loc[[0] * time.size].assign(time=time, event=1))
    details = fit[MOVE].details
    assert_allclose(details["loglik"] + details["expected_events"], max(peaks), atol=1e-3)


def test_a_table_counted_twice_or_not_at_all_gets_a_warning():
    alone = {"hazard": 0, "background": BACKGROUND}

    def warned(*moves):
        fit = ms.fit(endpoints_spec([*moves], {"unit": "years"}), cohort(50))
        return " ".join(note.text for note in fit.notes if note.warning)

    assert "from progressed has `background`" in warned({"hazard": 0.3}, alone, {"hazard": 0.2})
    assert "count twice" in warned(alone, alone, alone)
    assert "`background`" not in warned({"hazard": 0.3}, alone, alone)


def test_an_infinite_mean_has_no_warning_on_accuracy():
    move = {"estimator": "loglogistic", "options": {"cure": "mixture"}}
    fit = ms.fit(survival_spec(move), cohort(60).assign(event=lambda d: d["time"] < 3))
    with pytest.warns(ms.MsengineWarning) as caught:
        assert fit.restricted_mean([np.inf]).item() == np.inf
    assert ["is infinite" in str(each.message) for each in caught] == [True]
