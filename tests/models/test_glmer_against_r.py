from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mixedformula as mf
from tests.support import assert_same_text, reference, without_notes

CASES = {case["name"]: case for case in reference("generalized")["fits"]}
pytestmark = pytest.mark.filterwarnings("ignore::mixedformula.SingularFitWarning")
EXTRA = {
    "cbpp": lambda d: d.assign(w=1 + np.arange(1, 57) % 2, sick=d.incidence > 0),
    "grouseticks": lambda d: d.assign(more=d.TICKS + 3),
    "sleepstudy": lambda d: d.assign(w=1 + np.arange(1, 181) % 2, seconds=d.Reaction / 1000),
}


@cache
def fitted(name):
    case = CASES[name]
    kind = getattr(mf.families, case["family"].title().replace(" ", ""))
    family = kind(*filter(None, [case["theta"]]), link=case["link"])
    data = EXTRA[case["data"]](mf.datasets.load(case["data"]))
    return mf.glmer(case["formula"], data, family, **(case["options"] or {})), case


@pytest.mark.parametrize("name", CASES)
def test_estimates(name):
    fit, case = fitted(name)
    if case["criterion"] is not None:
        assert -2 * fit.logLik() == pytest.approx(case["criterion"], abs=1e-4)
    assert_allclose((fit.fixef() - case["fixef"]) / case["se"], 0, atol=1e-3)
    assert_allclose(np.sqrt(np.diag(fit.vcov())), case["se"], rtol=1e-3)
    assert fit.sigma() == pytest.approx(case["sigma"], rel=1e-4)
    table = fit.VarCorr().to_frame()
    assert_allclose(
        table.sdcor[table.var2.isna() & table.var1.notna()], case["sd"], rtol=1e-3, atol=1e-6
    )


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "rows" in case])
def test_rows_effects_and_text(name):
    fit, case = fitted(name)
    assert fit.deviance() == pytest.approx(case["deviance"], rel=1e-4)
    assert_allclose(fit.predict().iloc[case["rows"]], case["link_scale"], atol=1e-3)
    for kind, values in case["residuals"].items():
        assert_allclose(fit.residuals(kind).iloc[case["rows"]], values, rtol=1e-3, atol=1e-3)
    for column, values in case["ranef"].items():
        assert_allclose(fit.ranef().to_frame()[column][:4], values, atol=1e-3)
    if case["print"]:
        assert_same_text(without_notes(fit), case["print"])
    # Here lme4's own sixth decimal of a p-value changes with its settings (0.057638, 0.057650).
    if case["summary"] and name != "nested":
        assert_same_text(without_notes(fit.summary()), case["summary"])


def test_estimated_shape():
    case = reference("generalized")["shapes"][0]
    fit = mf.glmer_nb(case["formula"], mf.datasets.load("grouseticks"))
    assert fit.getME("glmer_nb_theta") == pytest.approx(case["theta"], rel=1e-4)
    assert fit.AIC() == pytest.approx(case["AIC"], abs=1e-4)
    assert_allclose(np.sqrt(np.diag(fit.vcov())), case["se"], rtol=1e-3)
    assert "Family: Negative Binomial(3.3075)  ( log )" in str(fit)
