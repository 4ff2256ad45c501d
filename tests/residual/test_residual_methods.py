"""Every public method of a fit with a residual structure gives a result or one of our errors."""

from typing import get_args

import pytest

import mixedformula as mf
from mixedformula.results import extract
from mixedformula.results.argument_types import PlotKind
from tests.residual import dense

pytestmark = pytest.mark.filterwarnings("ignore::mixedformula.MixedFormulaWarning")

DATA = dense.diary(subjects=12, days=3).assign(arm=lambda d: d.arm.map({0: "a", 1: "b"}))
STRUCTURES = {"correlation": mf.corAR1("~ t | g"), "variance": mf.varExp("~ v")}
MODELS = {
    "lmer": lambda: mf.lmer("y ~ x + arm + (1 | item)", DATA, **STRUCTURES),
    "gls": lambda: mf.gls("y ~ x + arm", DATA, **STRUCTURES),
    "mmrm": lambda: mf.mmrm("y ~ x + arm + us(t | g)", DATA),
}
PLOT_OPTIONS = {"effects": {"x": "x", "by": "arm"}, "panels": {"x": "x"}}


def arguments(*positional, **keywords):
    return positional, keywords


# The calls of each method that needs arguments, or has important ones. Any other is called bare.
CALLS = {
    "allFit": [arguments(["newton", "BFGS"])],
    "anova": [arguments(2), arguments(ddf="Kenward-Roger"), arguments(test="Chisq")],
    "apa": [arguments(), arguments("x"), arguments("arm", ddf="Kenward-Roger")],
    "bootMer": [arguments(lambda fit: fit.fixef(), 2, seed=1)],
    "confint": [
        arguments("sigma"),
        arguments(method="Wald"),
        arguments(method="boot", nsim=2, seed=1),
    ],
    "contest": [arguments([0, 1, 0])],
    "drop1": [arguments(), arguments("F")],
    "emmeans": [arguments("arm"), arguments("arm", ddf="Kenward-Roger")],
    "emtrends": [arguments("arm", var="x")],
    "getME": [arguments(name) for name in [*extract._COMPONENTS, *extract._CRITERION_PARTS]],
    "icc": [arguments(), arguments(by_group=True)],
    "influence": [arguments("item")],
    "plot": [arguments(kind, **PLOT_OPTIONS.get(kind, {})) for kind in get_args(PlotKind)],
    "powerSim": [arguments("x", nsim=2, seed=1)],
    "predict": [
        arguments(),
        arguments(DATA, se_fit=True),
        arguments(DATA, interval="prediction"),
        arguments(random_only=True),
    ],
    "profile": [arguments("x")],
    "refit": [arguments(DATA.y + DATA.w)],
    "save": [arguments("fit.mf")],
    "simulate": [arguments(seed=1), arguments(seed=1, newdata=DATA)],
    "summary": [arguments(), arguments("Kenward-Roger"), arguments(vcov="CR2")],
    "tidy": [arguments(conf_int=True), arguments("ran_vals")],
    "update": [arguments(". ~ . - x"), arguments(REML=False)],
}


@pytest.mark.parametrize("model", MODELS)
def test_no_method_raises_a_raw_exception(model, monkeypatch, tmp_path):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    monkeypatch.chdir(tmp_path)
    fit, failures = MODELS[model](), []
    methods = [name for name in dir(type(fit)) if not name.startswith("_")]
    assert set(CALLS) <= set(methods)
    for method in methods:
        for positional, keywords in CALLS.get(method, [arguments()]):
            try:
                result = getattr(fit, method)(*positional, **keywords)
                if isinstance(result, mf.Table):  # A table may compute only once it is shown.
                    assert str(result)
                    assert result._repr_html_()
                    result.to_frame()
            except mf.MixedFormulaError:
                continue
            except Exception as error:
                failures.append(f"{method}{positional}{keywords}: {error!r}")
    pyplot.close("all")
    assert not failures
