"""Each message about a generalized fit that gives a remedy, and that following it works."""

import ast
import re
import warnings

import numpy as np
import pytest

import mixedformula as mf
from mixedformula.families import Binomial, Gamma, Gaussian, Poisson
from tests import hard_data
from tests.hard_data import HERDS

ONE_TERM, COUNTS = "y ~ x + (1 | g)", "incidence ~ period + (1 | herd)"
ONE_START = mf.GlmerControl(n_starts=1)


def told(call):
    """The error and the warnings of a call, but for that of a singular fit."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            call()
            errors = []
        except mf.MixedFormulaError as error:
            errors = [str(error)]
    return errors + [str(w.message) for w in caught if w.category is not mf.SingularFitWarning]


def herds(formula=HERDS, family="binomial", data=None, **options):
    return mf.glmer(formula, mf.datasets.load("cbpp") if data is None else data, family, **options)


def rare(seed=11, terms="(1 | g)", **options):
    data = hard_data.rare_events(seed).assign(site=lambda frame: frame.g % 5)
    return mf.glmer(f"y ~ x + t + {terms}", data, "binomial", control=ONE_START, **options)


def skewed(family, terms="(1 | g)", **options):
    data = hard_data.skewed_small_groups().assign(site=np.arange(200) % 5)
    return mf.glmer(f"y ~ x + {terms}", data, family, control=ONE_START, **options)


def lognormal(**options):
    data = hard_data.lognormal_groups()
    return mf.glmer(ONE_TERM, data, Gaussian("log"), control=ONE_START, **options)


def treated(link):
    return mf.glmer("y ~ t + (1 | g)", hard_data.treated_mean(-0.3), Gaussian(link))


def no_cases(family="binomial", formula=HERDS, **options):
    return herds(formula, family, hard_data.herds_without("4"), **options)


def common_events(link):
    rng, g, x = np.random.default_rng(0), np.arange(96) // 8, np.tile(np.linspace(0, 1, 8), 12)
    y = rng.binomial(10, np.minimum(0.3 + 0.9 * x + rng.normal(0, 0.05, 12)[g], 1))
    return mf.glmer("cbind(y, 10 - y) ~ x + (1 | g)", {"y": y, "x": x, "g": g}, Binomial(link))


def underdispersed():
    rng, g = np.random.default_rng(0), np.arange(200) // 10
    return {"y": rng.binomial(10, rng.uniform(0.2, 0.8, 20)[g]), "g": g}


def counts(link, mean):
    rng, g, x = np.random.default_rng(0), np.arange(96) // 8, np.tile(np.linspace(0, 1, 8), 12)
    data = {"y": rng.poisson(mean(x, g)), "x": x, "g": g}
    return mf.glmer(ONE_TERM, data, Poisson(link), control=ONE_START)


def falling_counts(link):
    return counts(link, lambda x, g: 20 * np.exp(-8 * x))


def wide_counts(link):
    return counts(link, lambda x, g: 4 + x + 40 * (g > 8))


def reaction(family):
    return mf.glmer("Reaction ~ Days + (1 | Subject)", mf.datasets.load("sleepstudy"), family)


def slopes_by_mixedlm(**options):
    data = mf.datasets.load("sleepstudy")
    model = mf.MixedLM.from_formula("Reaction ~ Days", data, groups="Subject", re_formula="~Days")
    return model.fit(**options)


# What goes wrong, the remedy that it must give, and the call that follows that remedy.
CASES = {
    "false valley": (rare, "nAGQ=25", lambda: rare(nAGQ=25)),
    "false valley with few points": (
        lambda: rare(12, nAGQ=2),
        "nAGQ=25",
        lambda: rare(12, nAGQ=25),
    ),
    "false valley with two terms": (
        lambda: rare(terms="(1 | g) + (1 | site)"),
        "Keep (1 | g) as the only",
        lambda: rare(nAGQ=25),
    ),
    "vanishing curvature": (lognormal, "nAGQ=25", lambda: lognormal(nAGQ=25)),
    "vanishing curvature under a bounded link": (
        lambda: skewed(Gamma("identity")),
        "nAGQ=25",
        lambda: skewed(Gamma("identity"), nAGQ=25),
    ),
    "vanishing curvature with two terms": (
        lambda: skewed(Gamma("identity"), "(1 | g) + (1 | site)"),
        "Gamma(link='log')",
        lambda: skewed(Gamma("log"), "(1 | g) + (1 | site)"),
    ),
    "a profile lost in a false valley": (
        lambda: rare(20).confint("theta_"),
        "nAGQ=25",
        lambda: rare(20, nAGQ=25).confint("theta_"),
    ),
    "quadrature of two terms": (
        lambda: herds(HERDS + " + (1 | size)", nAGQ=9),
        "Use nAGQ=1",
        lambda: herds(HERDS + " + (1 | size)", nAGQ=1),
    ),
    "separation": (
        no_cases,
        "drop the levels",
        lambda: no_cases(subset=mf.datasets.load("cbpp").period != "4"),
    ),
    "a mean below the log link": (
        lambda: treated("log"),
        "identity link",
        lambda: treated("identity"),
    ),
    "the identity's edge": (
        lambda: falling_counts("identity"),
        "Use the log link",
        lambda: falling_counts("log"),
    ),
    "the log-binomial edge": (
        lambda: common_events("log"),
        "Use the logit link",
        lambda: common_events("logit"),
    ),
    "simulating beyond an edge": (
        lambda: wide_counts("identity").simulate(20, seed=1),
        "Use the log link",
        lambda: wide_counts("log").simulate(20, seed=1),
    ),
    "a start out of range": (
        lambda: herds(COUNTS, Poisson("identity"), start={"fixef": [-5, 0, 0, 0], "theta": [0]}),
        "Leave `start` out",
        lambda: herds(COUNTS, Poisson("identity")),
    ),
    "no overdispersion": (
        lambda: mf.glmer_nb("y ~ 1 + (1 | g)", underdispersed(), link="sqrt"),
        "families.Poisson('sqrt')",
        lambda: mf.glmer("y ~ 1 + (1 | g)", underdispersed(), Poisson("sqrt")),
    ),
    "proportions without trials": (
        lambda: herds("incidence / size ~ period + (1 | herd)"),
        "trials as weights=",
        lambda: herds("incidence / size ~ period + (1 | herd)", weights="size"),
    ),
    "a rate": (
        lambda: herds("incidence / size ~ period + (1 | herd)", "poisson"),
        "offset(log(exposure))",
        lambda: herds(COUNTS + " + offset(log(size))", "poisson"),
    ),
    "too few evaluations": (
        lambda: herds(control=mf.GlmerControl(maxfun=1)),
        "Raise maxfun",
        lambda: herds(control=mf.GlmerControl(maxfun=100)),
    ),
    "a loose tolerance": (
        lambda: herds(control=mf.GlmerControl(tol=1.0)),
        "Lower tol",
        lambda: herds(control=mf.GlmerControl(tol=1e-8)),
    ),
    "too few iterations of MixedLM": (
        lambda: slopes_by_mixedlm(maxiter=1, method="nm"),
        "Raise maxiter",
        lambda: slopes_by_mixedlm(maxiter=500, method="nm"),
    ),
    "a profile without a maximum": (
        lambda: herds(nAGQ=0).confint("period2"),
        "update(nAGQ=1)",
        lambda: herds(nAGQ=0).update(nAGQ=1).confint("period2"),
    ),
    "resampled residuals": (
        lambda: herds().bootMer(lambda fit: fit.fixef(), 2, type="semiparametric"),
        "type='parametric'",
        lambda: herds().bootMer(lambda fit: fit.fixef(), 2, seed=1, type="parametric"),
    ),
    "an ICC under a Gaussian log link": (
        lambda: reaction(Gaussian("log")).icc(),
        "Gaussian with the identity link",
        lambda: reaction(Gaussian("identity")).icc(),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_following_the_remedy_works(case):
    fault, remedy, followed = CASES[case]
    messages = told(fault)
    assert messages
    assert all(remedy in message for message in messages), messages
    assert told(followed) == []
    if case.endswith("with two terms"):
        assert "nAGQ" not in "".join(messages)


@pytest.mark.parametrize("linear", [True, False])
def test_a_profile_below_its_fit_gives_a_start_that_mends_it(linear, slopes):
    with warnings.catch_warnings(action="ignore"):
        options = {"maxfun": 1, "n_starts": 1}
        if linear:
            fit = slopes.update(REML=False, start=[3, 0, 1], control=mf.LmerControl(**options))
        else:
            fit = herds(start=[2], control=mf.GlmerControl(**options))
    (message,) = told(lambda: fit.confint("(Intercept)"))
    start = ast.literal_eval(re.search(r"update\(start=(.*), control=None\)", message)[1])
    assert told(lambda: fit.update(start=start, control=None).confint("(Intercept)")) == []
