import pickle
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import mixedformula as mf
from mixedformula.models.nonlinear.autodiff import FUNCTIONS
from mixedformula.models.nonlinear.three_part_formula import build_nonlinear
from tests.support import REFERENCE, assert_same_text, reference, without_notes

LOGISTIC = "circumference ~ SSlogis(age, Asym, xmid, scal) ~ Asym | Tree"
FOL = "conc ~ SSfol(Dose, Time, lKe, lKa, lCl) ~ "
ORANGE = mf.datasets.load("Orange").assign(w=1 + np.arange(35) % 3)
THEOPH, CO2 = (pd.read_csv(REFERENCE / f"{name}.csv") for name in ("Theoph", "CO2"))
START = {"Asym": 200, "xmid": 725, "scal": 350}
LINEARIZED = {"method": "lindstrom-bates"}
MODELS = {
    "orange": (LOGISTIC, ORANGE, {}),
    "orange linearized": (LOGISTIC, ORANGE, LINEARIZED),
    "weighted": (LOGISTIC, ORANGE, LINEARIZED | {"weights": "w"}),
    "independent": (FOL + "(lKa + lCl || Subject)", THEOPH, LINEARIZED),
    "correlated": (FOL + "(lKa + lCl | Subject)", THEOPH, LINEARIZED),
    "covariate": (
        "uptake ~ SSasympOff(conc, Asym, lrc, c0) ~ Asym:(Type * Treatment) + (Asym | Plant)",
        CO2,
        LINEARIZED,
    ),
}
CASES = {case["name"]: case for case in reference("nonlinear")["fits"]}
CURVES = {case["name"]: case for case in reference("nonlinear")["curves"]}


@cache
def fit_of(name):
    formula, data, options = MODELS[name]
    return mf.nlmer(formula, data, **options)


@pytest.mark.parametrize("name", MODELS)
def test_fits_are_those_of_lme4_and_nlme(name):
    fit, case = fit_of(name), CASES[name]
    order = [0, 3, 4, 5, 1, 2] if name == "covariate" else slice(None)  # nlme goes by parameter
    assert fit.deviance() == pytest.approx(case["criterion"], abs=1e-3)
    assert_allclose((fit.fixef().iloc[order] - case["fixef"]) / case["se"], 0, atol=1e-3)
    assert_allclose(np.sqrt(np.diag(fit.vcov()))[order], case["se"], rtol=1e-3)
    assert fit.sigma() == pytest.approx(case["sigma"], rel=1e-4)
    assert_allclose(fit.fitted(), case["fitted"], atol=1e-3 * case["sigma"])
    ours, theirs = list(fit.VarCorr().values()), np.array(case["covariances"][0])
    if name == "independent":
        ours = [np.diag([own.iloc[0, 0] for own in ours])]
    assert_allclose(ours[0], theirs, rtol=2e-3, atol=1e-4 * theirs.max())


def test_the_summary_is_lme4s():
    assert_same_text(without_notes(fit_of("orange").summary()), CASES["orange"]["summary"])
    assert list(fit_of("covariate").fixef().index)[3] == "Asym:TypeQuebec"


def mean_of(expression, data, parameters, functions=None):
    options = dict.fromkeys(["weights", "subset", "contrasts"]) | {"na_action": "omit"}
    formula = f"x ~ {expression} ~ ({next(iter(parameters))} | g)"
    data = {"x": data, "g": np.arange(len(data)) % 2}
    mean = build_nonlinear(formula, data, parameters, options | {"functions": functions}).mean
    return mean, np.outer(list(parameters.values()), np.ones(len(data["x"])))


def call_of(name):
    return f"{name}({'4, ' * (name == 'SSfol')}x, {', '.join(CURVES[name]['parameters'])})"


@pytest.mark.parametrize("name", CURVES)
def test_curves_and_their_gradients_are_rs(name):
    mean, phi = mean_of(call_of(name), CURVES[name]["x"], CURVES[name]["parameters"])
    value, gradient, _ = mean(phi, 1)
    assert_allclose(value, CURVES[name]["value"], rtol=1e-12)
    assert_allclose(gradient.T, CURVES[name]["gradient"], rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize(
    "expression",
    [
        *(
            f"{name}(a * b * x + a / 9)"
            for name in FUNCTIONS
            if name not in ("ifelse", "pmin", "pmax")
        ),
        "a * x^b / (b^a + x^b) - -a^2",
        "(x / a)^b + sqrt(a * x)",
        "ifelse(x > a, a * log(b * x), a + b^2 * x)",
        "pmin(a * x, b^2) + pmax(a, x) * (x > 0.3) + own(a * b, k = b + x)",
    ],
)
def test_derivatives_are_those_of_differences(expression):
    functions = {"own": lambda u, k: np.sin(u * k)}
    mean, phi = mean_of(expression, [0, 0.2, 0.5, 0.9], {"a": 0.6, "b": 0.7}, functions)
    _, first, second = mean(phi, 2)
    for k, step in enumerate(1e-5 * np.eye(2)[:, :, None]):
        up, down = mean(phi + step, 1), mean(phi - step, 1)
        assert_allclose(first[k], (up[0] - down[0]) / 2e-5, rtol=1e-6, atol=1e-8)
        assert_allclose(second[k], (up[1] - down[1]) / 2e-5, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("method", ["laplace", "lindstrom-bates"])
@pytest.mark.parametrize("name", CURVES)
def test_every_curve_starts_itself(name, method):
    truth, rng = CURVES[name]["parameters"], np.random.default_rng(len(name))
    x, g = np.tile(CURVES[name]["x"], 15), np.arange(120) // 8
    mean, phi = mean_of(call_of(name), x, truth)
    phi[0] *= 1 + 0.1 * rng.normal(size=15)[g]
    data = {"x": x, "g": g, "y": mean(phi, 0)[0] + 0.2 * rng.normal(size=120)}
    formula = f"y ~ {call_of(name)} ~ ({next(iter(truth))} | g)"
    fit, told = (mf.nlmer(formula, data, start=start, method=method) for start in (None, truth))
    assert fit.deviance() == pytest.approx(told.deviance(), abs=1e-5)
    assert (abs(fit.fixef() - pd.Series(truth)) < 4 * np.sqrt(np.diag(fit.vcov()))).all()


@pytest.mark.parametrize("method", ["laplace", "lindstrom-bates"])
@pytest.mark.parametrize("name", ["orange", "independent"])
def test_starts_that_are_30_percent_off(name, method):
    best = mf.nlmer(*MODELS[name][:2], method=method)
    for shares in product([0.7, 1.3], repeat=3):
        fit = best.update(start=best.fixef() * np.array(shares))
        assert fit.deviance() == pytest.approx(best.deviance(), abs=1e-5)
        assert_allclose(fit.fixef(), best.fixef(), rtol=1e-4)


@pytest.mark.parametrize(
    "terms", ["(Vm + K | a)", "(Vm | a/b)", "(Vm | a) + (K | b)", "(Vm + Vm:z || a)"]
)
@pytest.mark.filterwarnings("ignore::mixedformula.SingularFitWarning")
def test_laplace_is_the_minimum_of_a_dense_calculation(terms):
    rng, i = np.random.default_rng(3), np.arange(96)
    data = pd.DataFrame(
        {"a": i // 16, "b": i // 4 % 4, "conc": 2.0 ** (i % 4), "z": np.cos(i), "w": 1 + i % 3}
    )
    top = (
        10 + (1 + data.z) * rng.normal(size=6)[data.a] + 0.5 * rng.normal(size=24)[i // 4] + data.z
    )
    half = 2 + 0.4 * rng.normal(size=6)[data.a] + 0.4 * rng.normal(size=4)[data.b]
    data["y"] = top * data.conc / (half + data.conc) + 0.2 * rng.normal(size=96)
    fit = mf.nlmer(
        f"y ~ Vm * conc / (K + conc) ~ Vm:z + {terms}", data, start={"Vm": 8, "K": 1}, weights="w"
    )
    conc, z, roots = data.conc.to_numpy(), data.z.to_numpy(), np.sqrt(data.w.to_numpy())

    def dense(parameters):
        theta, (Vm, K, slope), loads = list(parameters[:-3]), parameters[-3:], {"Vm": [], "K": []}
        for group, names in fit.getME("cnms"):
            factor = np.zeros((len(names),) * 2)
            factor.T[np.triu_indices(len(names))] = [
                theta.pop(0) for _ in range(len(names) * (len(names) + 1) // 2)
            ]
            levels = pd.get_dummies(data.groupby(group.split(":")).ngroup()).to_numpy(float)
            for key, own in loads.items():
                values = np.column_stack(
                    [(z if ":" in n else 1 + 0 * z) * n.startswith(key) for n in names]
                )
                own.append((levels[:, :, None] * (values @ factor)[:, None]).reshape(96, -1))
        A, B = (np.hstack(own) for own in loads.values())

        def parts(u):
            top, bottom = Vm + slope * z + A @ u, K + B @ u + conc
            J = roots[:, None] * (
                A * (conc / bottom)[:, None] - B * (top * conc / bottom**2)[:, None]
            )
            return np.append(roots * (top * conc / bottom - data.y), u), np.vstack(
                [J, np.eye(len(u))]
            )

        tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15)
        misfit, J = parts(
            optimize.least_squares(
                lambda u: parts(u)[0], np.zeros(A.shape[1]), lambda u: parts(u)[1], **tight
            ).x
        )
        fidelity = 96 * (1 + np.log(2 * np.pi * misfit @ misfit / 96))
        return np.linalg.slogdet(J.T @ J)[1] + fidelity - 2 * np.log(roots).sum()

    best = np.append(fit.getME("theta"), fit.fixef())
    assert fit.deviance() == pytest.approx(dense(best), abs=1e-6)
    assert fit.getME("devfun")(1.1 * best) == pytest.approx(dense(1.1 * best), abs=1e-6)
    for step in np.diag(2e-3 * np.abs(best) + 1e-3):
        assert min(dense(best + step), dense(best - step)) > fit.deviance() - 1e-7


def test_an_expression_a_curve_and_a_callable_are_one_model():
    def logistic(t, top, middle, width):
        return top / (1 + np.exp((middle - t) / width))

    for middle in (
        "Asym / (1 + exp((xmid - age) / scal))",
        "logistic(age, Asym, xmid, width = scal)",
    ):
        formula = f"circumference ~ {middle} ~ (Asym | Tree)"
        fit = mf.nlmer(formula, ORANGE, start=START, functions={"logistic": logistic})
        assert fit.deviance() == pytest.approx(fit_of("orange").deviance(), abs=1e-7)
        assert_allclose(fit.fixef(), fit_of("orange").fixef(), rtol=1e-5)


def test_a_model_that_is_linear_is_lmers(sleep):
    linear = mf.lmer("Reaction ~ Days + (Days | Subject)", sleep, REML=False)
    new = pd.DataFrame({"Days": [3, 11, np.nan], "Subject": ["308", "new", "309"]})
    for method in ("laplace", "lindstrom-bates"):
        fit = mf.nlmer(
            "Reaction ~ a + b * Days ~ a + b | Subject",
            sleep,
            start={"a": 0, "b": 0},
            method=method,
        )
        assert fit.deviance() == pytest.approx(1751.93934, abs=1e-5)
        assert_allclose(
            fit.ranef().to_frame().iloc[:, 3:], linear.ranef().to_frame().iloc[:, 3:], atol=1e-3
        )
        for data, re_form in product((new, None), (None, "~0")):
            options = {"allow_new_levels": True, "interval": "prediction", "re_form": re_form}
            assert_allclose(
                fit.predict(data, **options), linear.predict(data, **options), rtol=1e-5
            )
        assert_allclose(fit.simulate(2, 1), linear.simulate(2, 1), rtol=1e-4)


def test_new_data():
    fit = fit_of("orange")
    assert_allclose(
        fit.predict(ORANGE[:2].drop(columns="circumference")), [24.011, 53.890], atol=1e-3
    )
    assert_allclose(fit.predict(ORANGE, re_form="~ (Asym | Tree)"), fit.fitted())
    Asym, xmid, scal = fit.fixef()
    assert_allclose(
        fit.predict({"age": [500]}, re_form="~0"), Asym / (1 + np.exp((xmid - 500) / scal))
    )
    assert_allclose(fit.coef()["Tree"].Asym, Asym + fit.ranef()["Tree"].Asym)
    with pytest.raises(mf.DataError, match="no column 'age'"):
        fit.predict({"Tree": [1]})


def test_comparing_simulating_and_intervals():
    full = fit_of("covariate").update(method="laplace")
    smaller = full.update(". ~ . ~ . - Asym:Type:Treatment")
    assert len(smaller.fixef()) == 5
    table, wald = mf.anova(smaller, full).to_frame(), full.anova().to_frame()
    assert table.Chisq.iloc[1] == pytest.approx(smaller.deviance() - full.deviance())
    assert wald.Chisq.iloc[-1] == pytest.approx(
        full.summary().coefficients["t value"].iloc[-1] ** 2
    )
    fit = fit_of("orange")
    assert_allclose(
        fit.confint("xmid").to_frame(), [727.906 + 1.959964 * 34.439 * np.array([-1, 1])], rtol=1e-4
    )
    boot = fit.bootMer(lambda own: own.fixef(), 100, 1)
    assert_allclose(boot.t.std(), CASES["orange"]["se"], rtol=0.2)  # three Monte Carlo errors
    assert_allclose(
        fit.confint("beta_", method="boot", nsim=9, seed=1).to_frame(),
        boot.t[:9].quantile([0, 1]).T,
    )
    draws = fit.simulate(400, 1).iloc[6]  # the first tree, when it is nearly grown
    share = fit.predict(re_form="~0").iloc[6] / fit.fixef().Asym
    assert draws.std() == pytest.approx(np.hypot(31.646 * share, 7.843), rel=0.1)
    assert fit.influence("Tree").dfbeta().shape == (5, 3)


def test_saving_pickling_and_panels(tmp_path, figures):
    for name in ("orange", "covariate", "independent"):
        (fit := fit_of(name)).save(tmp_path / "fit.mf")
        for loaded in (mf.load(tmp_path / "fit.mf"), pickle.loads(pickle.dumps(fit))):
            assert str(loaded.summary()) == str(fit.summary())
            assert_allclose(loaded.predict(MODELS[name][1]), fit.fitted(), rtol=1e-7, atol=1e-9)
            assert loaded.refit().deviance() == pytest.approx(fit.deviance(), abs=1e-5)
    (ax,) = fit_of("orange").plot("panels", levels=[1]).axes
    (x, y), (Asym, xmid, scal) = ax.lines[0].get_data(), fit_of("orange").coef()["Tree"].loc["1"]
    assert_allclose(y, Asym / (1 + np.exp((xmid - x) / scal)))


@pytest.mark.parametrize("method", ["laplace", "lindstrom-bates"])
def test_a_fit_that_stops_short_says_so(method):
    start = {"nlpars": {"lKe": -2, "lKa": 0, "lCl": -3}, "theta": [0.01, 0.01]}
    with pytest.warns(mf.ConvergenceWarning, match="did not converge"):
        fit = mf.nlmer(
            *MODELS["independent"][:2], start=start, method=method, control=mf.LmerControl(maxfun=1)
        )
    assert "did not converge" in str(fit)


@pytest.mark.parametrize(
    ("formula", "start", "message"),
    [
        ("a * age / (K + age) ~ a | Tree", {"a": 200}, "K has no starting value"),
        (
            "w * age / (K + age) ~ K | Tree",
            {"w": 200, "K": 1},
            "w is both a parameter and a column",
        ),
        ("SSmicmen(age, w, K) ~ K | Tree", None, "w is both a parameter and a column"),
        (
            "a * log(age - K) ~ a | Tree",
            {"a": 9, "K": 200},
            r"log\(age - K\) is not finite at the start.*5 rows",
        ),
        ("a * sqrt(age - K) + K^K ~ a | Tree", {"a": 9, "K": -1}, "derivative in K"),
        ("a * age ~ a | Tree", {"a": 1, "b": 2}, "start names 'b'"),
        ("a * age ~ a | Tree", {"a": np.nan}, r"start\['a'\] must be finite"),
        ("a * age ~ a | Tree", [1], "start must be a dict"),
        ("a * b * age ~ a | Tree", {"a": 1, "b": 1}, "say nothing of b"),
        ("a * age ~ (1 | Tree)", {"a": 1}, r"Change \(1 \| Tree\)"),
        ("a * age ~ w + (a | Tree)", {"a": 1}, "Change w"),
        ("a * age ~ a", {"a": 1}, "no random-effects term"),
        ("age + (1 | Tree)", {"a": 1}, "three parts"),
        ("a * Tree ~ a | Tree", {"a": 1}, "Tree in the model's expression must be one column"),
        ("floor(a * age) ~ a | Tree", {"a": 1}, "cannot be differentiated"),
        ("SSlogis(age, a, b) ~ a | Tree", None, "takes input, Asym, xmid, scal"),
    ],
)
def test_bad_input_is_named(formula, start, message):
    with pytest.raises(mf.MixedFormulaError, match=message):
        mf.nlmer(f"circumference ~ {formula}", ORANGE, start=start)


def test_a_constant_response_is_named():
    with pytest.raises(mf.DataError, match="is constant"):
        mf.nlmer(LOGISTIC, ORANGE.assign(circumference=5))


@pytest.mark.parametrize("name", ["profile", "emmeans", "drop1", "icc"])
def test_what_does_not_apply_says_so(name):
    with pytest.raises(mf.MixedFormulaError, match="nonlinear fit"):
        getattr(fit_of("orange"), name)()


@pytest.mark.parametrize(
    ("mean", "start"),
    [
        ("A + (B - A) / (1 + (xmid / dose)^scal)", {"A": 5, "B": 100, "xmid": 2, "scal": 1}),
        ("SSfpl(log(dose), A, B, xmid, scal)", None),
    ],
)
def test_a_dose_of_zero(mean, start):
    g, dose = np.repeat(np.arange(8), 8), np.tile([0, 0.1, 0.3, 1, 3, 10, 30, 100], 8)
    y = 5 + (100 + 3 * (g * 5 % 8)) * dose / (dose + 3) + 3 * np.sin(7 * np.arange(64))
    fit = mf.nlmer(f"y ~ {mean} ~ B | g", {"y": y, "dose": dose, "g": g}, start=start, **LINEARIZED)
    A, B, xmid, scal = fit.fixef()
    ours = [A, B, xmid, scal] if start else [A, B, np.exp(xmid), 1 / scal]
    assert_allclose(ours, [4.0269834, 115.3604645, 2.8341313, 1.0152513], rtol=1e-4)  # nlme's


def test_parameters_that_run_off_together_are_named():
    with pytest.warns(mf.DataWarning, match="do not determine Asym, lrc"):
        mf.nlmer("uptake ~ SSasympOff(conc, Asym, lrc, c0) ~ c0 | Plant", CO2)
