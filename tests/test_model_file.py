import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msengine as ms
from msengine.hazards import Hazard
from msengine.plugin import Estimate, Estimator, registered
from msengine.storage._migrations import migrated
from support import MOVES, REFERENCE, endpoints_spec, illness_death, survival_spec, typed

DATA = illness_death(200, 1, effect=0.5).assign(
    patient=[f"P{n:04d}" for n in range(200)], site=[1, 2] * 100
)
PROFILES = pd.DataFrame({"x": [-1, 2.5], "arm": ["B", "A"], "site": [2, 1]})
MIXED = [
    {"estimator": "cox", "formula": "ns(x, 2) + arm", "options": {"strata": "site"}},
    {"estimator": "lognormal", "formula": "scale(x) * arm"},
    {"estimator": "fused_lasso", "formula": "x", "clock": "reset"},
]


def reloaded(fit, folder, **arguments):
    fit.save(folder / "model.msengine", **arguments)
    return ms.load(folder / "model.msengine")


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        document, numbers = archive.read("model.json").decode(), archive.read("arrays.bin")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("model.json", change(document))
        archive.writestr("arrays.bin", numbers)


def test_a_loaded_model_predicts_identically_and_holds_no_patient_rows(tmp_path):
    data = DATA.copy()
    data.loc[7, ["pfs", "pfs_event", "os", "died"]] = [1.0, True, 1.0, False]
    fit = ms.fit(endpoints_spec(MIXED, {"id": "patient"}, bootstrap=3, seed=5), data)
    loaded = reloaded(fit, tmp_path)
    assert loaded.occupation([1, 2], PROFILES).identical(fit.occupation([1, 2], PROFILES))
    assert_allclose(
        loaded.interval("survival", [1]).to_array(),
        fit.interval("survival", [1]).to_array(),
        rtol=1e-12,
    )
    assert loaded.coefficients().equals(fit.coefficients())
    assert all(loaded[move].details.identical(fit[move].details) for move in MOVES)
    assert (loaded.spec.model_dump(), loaded.versions) == (fit.spec.model_dump(), fit.versions)
    assert [note.text for note in loaded.notes] == [note.text for note in fit.notes]
    with zipfile.ZipFile(tmp_path / "model.msengine") as archive:
        assert "P0007" in str(fit.notes)
        assert b"P0007" not in archive.read("model.json")
        assert (
            sum(value.tobytes() in archive.read("arrays.bin") for value in DATA["x"].to_numpy())
            <= 2
        )  # knots
    with pytest.raises(ms.MsengineError, match="include_data"):
        loaded.bootstrap(5)
    assert reloaded(loaded, tmp_path).survival([1]).identical(loaded.survival([1]))


def test_a_model_that_needs_its_subjects_says_so_and_can_keep_them(tmp_path):
    fit = ms.fit(endpoints_spec({"estimator": "aalen", "formula": "x"}, by="arm"), DATA)
    with pytest.raises(ms.MsengineError, match="Give `covariates` or `population`"):
        reloaded(fit, tmp_path).survival([1])
    whole = reloaded(fit, tmp_path, include_data=True)
    assert whole.survival([1]).identical(fit.survival([1]))
    assert whole.history.counts().identical(fit.history.counts())
    assert (
        whole.bootstrap(4)
        .interval("survival", [1])
        .identical(fit.bootstrap(4).interval("survival", [1]))
    )


class Plain(Hazard):
    def __init__(self, power):
        self.terms = {"power": np.array(power), 2: (np.inf, "text")}

    def cumulative(self, t, x):
        return t ** self.terms["power"]


class Outside(Estimator):
    name = "outside"

    def fit(self, data, options, rng):
        return Estimate(Plain(data.stop.mean()))


@pytest.fixture
def outside():
    with registered(Outside):
        return ms.fit(survival_spec("outside"), pd.DataFrame({"time": [1, 2], "event": 1}))


def test_an_outside_hazard_needs_no_code_to_be_saved(outside, tmp_path):
    assert reloaded(outside, tmp_path).survival([2]).item() == pytest.approx(np.exp(-(2**1.5)))


def test_a_failed_save_keeps_the_earlier_file(outside, tmp_path):
    reloaded(outside, tmp_path)
    before = (tmp_path / "model.msengine").read_bytes()
    outside["alive -> dead"].hazard.function = np.exp
    with pytest.raises(ms.ModelFileError, match="ufunc cannot be stored"):
        reloaded(outside, tmp_path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 3', '"format_version": 4', "newer msengine.*Upgrade"),
        (
            '"piecewise_constant"',
            '"antigravity.fly"',
            "'antigravity.fly', which no installed plugin",
        ),
        ('"edges"', '"sedge"', "damaged"),
        ('"<f8"', '"|O"', "damaged"),
        ("{", "[", "damaged"),
    ],
)
def test_files_that_cannot_be_opened(tmp_path, old, new, message):
    reloaded(ms.fit(typed(1, 2, 3)), tmp_path)
    rewrite(tmp_path / "model.msengine", lambda text: text.replace(old, new))
    with pytest.raises(ms.ModelFileError, match=message):
        ms.load(tmp_path / "model.msengine")


def test_a_formula_in_a_file_runs_no_code(tmp_path):
    reloaded(ms.fit(endpoints_spec({"estimator": "cox", "formula": "exp(x)"}), DATA), tmp_path)
    rewrite(
        tmp_path / "model.msengine",
        lambda text: text.replace("exp(v0)", f"open('{tmp_path}/ran', 'w')"),
    )
    with pytest.raises(ms.MsengineError):
        ms.load(tmp_path / "model.msengine").survival([1], PROFILES)
    assert not (tmp_path / "ran").exists()


def test_no_flipped_or_missing_byte_gives_other_numbers(tmp_path):
    path, fit = tmp_path / "model.msengine", ms.fit(typed(1, 2, 3))
    fit.save(path)
    whole, refused = path.read_bytes(), 0
    for at in range(0, len(whole), 3):
        for content in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x41]) + whole[at + 1 :]):
            path.write_bytes(content)
            try:
                assert ms.load(path).survival([1]).identical(fit.survival([1]))
            except ms.ModelFileError:
                refused += 1
    assert refused > len(whole) / 2


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_files_of_each_version_open_whole(version):
    expected = json.loads((REFERENCE / f"version{version}.json").read_text())
    for name, known in expected.items():
        fit = ms.load(REFERENCE / name)
        assert_allclose(
            fit.occupation(known["times"], known["profile"]), known["occupation"], atol=1e-5
        )
        assert_allclose(
            fit.interval("occupation", known["times"])["lower"], known["lower"], atol=1e-5
        )
        assert_allclose(fit.coefficients()["estimate"], known["coefficients"], rtol=1e-12)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(("name", "method"), [("varying", "paper"), ("data", "refined")])
def test_an_earlier_file_is_refitted_by_the_method_that_made_it(version, name, method, tmp_path):
    fit = ms.load(REFERENCE / f"version{version}-{name}.msengine")
    last = reloaded(fit, tmp_path).spec.transitions["recurred -> dead"]
    assert last.options == {"method": method}
    if name == "varying":  # only the paper's method has a penalty
        assert "penalty" in fit.bootstrap(2).replicates[0]["recurred -> dead"].details


@pytest.mark.parametrize(
    ("version", "given", "meant"),
    [
        (2, {}, {"method": "penalised"}),
        (2, {"method": "constant"}, {"method": "constant"}),
        (3, {}, {}),
    ],
)
def test_only_an_earlier_default_is_written_into_the_spec(version, given, meant):
    transitions = {"recurrences": {"estimator": "event_specific_cox", "options": given}}
    found = migrated({"format_version": version, "spec": {"transitions": transitions}})
    assert found["spec"]["transitions"]["recurrences"]["options"] == meant
