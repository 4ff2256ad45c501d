"""Saving fits that have a residual structure, and the meaning of the parameters in their files."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixedformula as mf
from mixedformula.covariance.residual import ResidualStructure
from mixedformula.covariance.residual.blocks import BlockCorrelation
from mixedformula.covariance.residual.correlation import Places
from mixedformula.covariance.residual.functions import Arma
from mixedformula.fitting.residual.saved import restored_parameters
from tests.residual.test_residual_fits import data_of
from tests.results.saving.test_format import document_in
from tests.results.saving.test_saving import HERE, edit
from tests.support import reference

pytestmark = pytest.mark.filterwarnings("ignore::mixedformula.SingularFitWarning")

LINE = "Reaction ~ Days"
MIXED = "Reaction ~ Days + (1 | Subject)"
AR1 = mf.corAR1("~ Days | Subject")
ROW = np.arange(180)
SLEEP = data_of("sleepstudy").assign(arm=np.where(ROW < 90, "a", "b"), w=1.0 + ROW % 3)
EARLY = SLEEP[SLEEP.Days < 3]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.mf"


def saved_parameters(path):
    """The arrays of the correlation and of each variance function, read without the package."""
    residual = document_in(path)["results"]["residual"]
    nodes = filter(None, [residual["correlation"], *residual["variance"]])
    with zipfile.ZipFile(path) as archive:
        return [np.frombuffer(archive.read(node["array"]["member"]), "<f8") for node in nodes]


def assert_same_fit(new, old):
    assert type(new) is type(old)
    assert str(new) == str(old)
    assert str(new.convergence()) == str(old.convergence())
    pd.testing.assert_series_equal(new.fitted(), old.fitted(), rtol=1e-8)
    pd.testing.assert_frame_equal(new.tidy("ran_pars"), old.tidy("ran_pars"), rtol=1e-8)
    assert_allclose(new.vcov(), old.vcov(), rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize(
    "case", reference("residual")["fits"], ids=lambda c: f"{c['correlation']} {c['variance']}"
)
def test_a_file_has_nlmes_parameters_and_opens_without_a_search(case, path, monkeypatch):
    fit = (mf.lmer if case["sds"] else mf.gls)(
        case["formula"],
        data_of(case["data"]),
        correlation=case["correlation"] and eval(f"mf.{case['correlation']}"),
        variance=[eval(f"mf.{text}") for text in case["variance"]],
        REML=case["REML"],
    )
    monkeypatch.delattr("mixedformula.fitting.optimum.minimize")
    fit.save(path)
    assert_same_fit(mf.load(path), fit)
    expected = np.array(case["parameters"], float)
    if "CAR1" in str(case["correlation"]):
        expected[0] = -1 / np.log(expected[0])
    assert_allclose(np.concatenate([[], *saved_parameters(path)]), expected, rtol=2e-3, atol=2e-4)


# The parameters of each of mmrm's structures, from the correlation matrix of three visits.
OF_MATRIX = {
    "us": lambda C: [C[0, 1], C[0, 2], C[1, 2]],
    "toeph": lambda C: C[0, 1:],
    "ad": lambda C: [C[0, 1], C[1, 2]],
    "ar1h": lambda C: [C[0, 1]],
    "cs": lambda C: [C[0, 1]],
    "sp_exp": lambda C: [-1 / np.log(C[0, 1])],
}


@pytest.mark.parametrize("structure", OF_MATRIX)
def test_an_mmrm_has_each_arms_parameters_in_turn(structure, path):
    fit = mf.mmrm(f"{LINE} + {structure}(Days | arm / Subject)", EARLY)
    fit.save(path)
    assert_same_fit(mf.load(path), fit)
    correlations, sds = [], []
    for arm in "ab":
        matrix = np.asarray(fit.VarCorr()[arm])
        sd = np.sqrt(matrix.diagonal())
        correlations.extend(OF_MATRIX[structure](matrix / sd / sd[:, None]))
        sds.extend(sd if structure in ("us", "toeph", "ar1h") else sd[:1])
    assert_allclose(saved_parameters(path)[0], correlations)
    assert_allclose(saved_parameters(path)[1], np.array(sds[1:]) / sds[0])


FITS = {
    "no structure": lambda: mf.gls(LINE, SLEEP, REML=False),
    "crossed, with weights and gaps": lambda: mf.lmer(
        f"{MIXED} + (1 | Visit)",
        SLEEP.assign(Days=SLEEP.Days.mask(ROW == 7)),
        correlation=AR1,
        variance=mf.varIdent("~ 1 | arm", value={"b": 2}, fixed=True),
        weights="w",
        na_action="exclude",
    ),
    "sigma far from the data": lambda: mf.lmer(
        "Reaction ~ Days + (Days | Subject)", SLEEP, variance=mf.varExp("~ I(Days + 200)")
    ),
    "Phi rounds to 0": lambda: mf.gls(
        LINE, SLEEP, correlation=mf.corCAR1("~ I(Days / 1e5) | Subject")
    ),
    "Phi rounds to 1": lambda: mf.gls(
        LINE, SLEEP, correlation=mf.corCAR1("~ I(Days * 1e17) | Subject")
    ),
    "refit": lambda: mf.lmer(MIXED, SLEEP, variance=mf.varPower()).refit(SLEEP.Reaction + ROW),
    "stopped": lambda: mf.lmer(MIXED, SLEEP, correlation=AR1, control=mf.LmerControl(maxfun=1)),
}


@pytest.mark.filterwarnings("ignore::mixedformula.ConvergenceWarning")
@pytest.mark.parametrize("name", FITS)
def test_a_loaded_fit_does_what_the_fit_did(name, path):
    fit = FITS[name]()
    fit.save(path)
    mf.load(path).save(path)
    loaded = mf.load(path)
    assert_same_fit(loaded, fit)
    assert str(loaded.anova()) == str(fit.anova())
    assert loaded.update().logLik() == pytest.approx(fit.logLik(), abs=1e-9)


def test_parameters_that_rounding_has_put_on_a_bound_are_restored():
    places = Places(np.zeros(5, int), np.arange(5.0)[:, None], np.zeros(5, int), [""])
    structure = ResidualStructure(BlockCorrelation(Arma(0, 2, places.gaps), places))
    parameters = restored_parameters(structure, [np.array([0.5, 1.0])])
    assert np.isfinite(parameters).all()
    assert_allclose(structure.natural(parameters), [0.5, 1.0], rtol=1e-12)


def test_the_functions_of_a_form_are_passed_again(path):
    functions = {"root": np.sqrt}
    fit = mf.gls(LINE, SLEEP, variance=mf.varExp("~ root(Days)"), functions=functions)
    fit.save(path)
    assert_same_fit(mf.load(path, functions=functions), fit)
    with pytest.raises(mf.DataError, match=r"calls root\(\)"):
        mf.load(path)


@pytest.mark.parametrize(
    ("make", "columns"),
    [
        (
            lambda: mf.gls(
                "Reaction ~ 1",
                SLEEP,
                correlation=AR1,
                variance=mf.varPower(),
                offset="Visit",
                subset=ROW > 14,
            ),
            "Reaction Days Subject Visit",
        ),
        (
            lambda: mf.lmer(MIXED, SLEEP, variance=mf.varIdent("~ 1 | arm")),
            "Reaction Days Subject arm",
        ),
        (
            lambda: mf.mmrm("Reaction ~ . - w - Week + cs(Visit | arm / Subject)", EARLY),
            "Reaction Days Subject Visit arm",
        ),
    ],
)
def test_a_shared_file_has_the_columns_of_the_structures(make, columns, path):
    fit = make()
    fit.save(path, columns="used")
    assert list(document_in(path)["data"]["columns"]) == columns.split()
    assert mf.load(path).update().logLik() == pytest.approx(fit.logLik())


def test_a_shared_file_keeps_the_rows_from_which_a_form_learned(path):
    fit = mf.gls(LINE, SLEEP, variance=mf.varExp("~ scale(Days)"), subset=SLEEP.Days > 2)
    with pytest.warns(mf.DataWarning, match="rows outside subset"):
        fit.save(path, columns="used")
    assert_same_fit(mf.load(path), fit)


def in_results(**changes):
    return lambda document: document["results"]["dict"]["residual"]["dict"].update(changes)


def in_correlation(**changes):
    return lambda document: document["arguments"]["dict"]["correlation"]["dict"].update(changes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (in_results(correlation={"list": [2.0]}), "saved criterion is 1716.803"),
        (in_results(correlation={"list": [-2.0]}), "no valid covariance"),
        (in_results(correlation={"list": [2.0, 0.1]}), "wrong number of residual parameters"),
        (in_results(correlation=None), "wrong number of residual parameters"),
        (in_results(variance={"list": []}), "for other structures"),
        (in_results(fitted=None), "lacks the fitted values"),
        (lambda d: d["results"]["dict"].pop("residual"), "lacks the parameters"),
        (in_correlation(name="corGaus"), "saved criterion is 1716.803"),
        (in_correlation(name="us"), "must be one of"),
        (in_correlation(name="corARMA", p=10**9), "p must be a whole number"),
        (in_correlation(form="~ Hours | Subject"), "damaged.*Hours"),
        (lambda d: d.update(kind="lm"), "another kind of fit"),
    ],
)
def test_an_edited_structure_is_refused(change, message, path):
    path.write_bytes((HERE / "version2" / "gls-fitted.mf").read_bytes())
    edit(path, change)
    with pytest.raises(mf.DataError, match=message):
        mf.load(path)
