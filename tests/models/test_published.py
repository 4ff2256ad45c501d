"""The numbers printed in Bates (2008), "Linear mixed model implementation in lme4".

That version stopped a little short of the optimum. Where lme4, converged tightly, now differs
from it in a last digit, the digit is left off here.
"""

import numpy as np
import pytest

import mixedformula as mf


def assert_printed(values, text):
    """Each value agrees with the printed one to a unit in its last place."""
    for value, printed in zip(np.ravel(values), text.split(), strict=True):
        assert value == pytest.approx(
            float(printed), abs=1.01 * 10.0 ** -len(printed.partition(".")[2])
        )


def check(fit, criteria, variances, fixed, errors):
    assert_printed([fit.AIC(), fit.BIC(), fit.logLik(), fit.deviance(REML=False)], criteria)
    table = fit.VarCorr().to_frame()
    assert_printed(table.vcov[table.var2.isna()], variances)
    assert_printed(fit.fixef(), fixed)
    assert_printed(fit.summary().coefficients["Std. Error"], errors)


def test_rail(capsys):
    fit = mf.lmer("travel ~ 1 + (1 | Rail)", mf.datasets.load("Rail"), REML=False, verbose=True)
    check(fit, "135 137 -64.3 129", "511.9 16.2", "66.50", "9.28")
    parts = ["ldL2", "ldRX2", "sigmaML", "sigmaREML", "pwrss", "ussq", "wrss"]
    assert_printed(
        [fit.getME(name) for name in parts], "27.3851 -1.6738 4.0208 4.1373 291.00 95.989 195.011"
    )
    assert_printed([fit.deviance(), fit.REMLcrit()], "128.5600 122.2371")
    assert_printed([fit.getME("L")[0, 0], fit.getME("RX")[0, 0]], "9.797 0.43305")
    devfun = fit.getME("devfun")
    trace = [devfun([theta]) for theta in (0.942809, 1.94281, 3.73815, 5.62686)]
    assert_printed(trace, "149.2891 137.5311 129.9425 128.56004")
    assert_printed(devfun([0]) - 18 * (1 + np.log(2 * np.pi / 18)), "164.87")
    lines = [line.split(":") for line in capsys.readouterr().out.splitlines()]
    assert int(lines[0][0]) == 0
    assert_printed([float(x) for x in min(lines, key=lambda x: float(x[1]))[1:]], "128.56004 5.627")


def test_sleepstudy(sleep):
    fit = mf.lmer("Reaction ~ Days + (Days | Subject)", sleep)
    check(fit, "1756 1775 -872 1752", "612.1 35.1 654.9", "251.41 10.47", "6.82 1.55")
    assert_printed(fit.getME("ST")["Subject"], "0.96673 0.00000 0.015690 0.23091")
    assert_printed(fit.VarCorr()["Subject"], "612.09 9.604 9.604 35.072")
    assert_printed(fit.getME("RX"), "3.786 2.30 0.000 16.556")
    assert_printed(fit.getME("L").diagonal()[:4], "3.42 2.41 3.42 2.41")
    parts = [fit.getME(name) for name in ("ldL2", "ldRX2", "sigmaML", "sigmaREML")]
    assert_printed([*parts, np.log(fit.getME("pwrss"))], "75.96 8.2761 25.449 25.592 11.6663")


def test_sleepstudy_with_independent_effects(sleep):
    fit = mf.lmer("Reaction ~ Days + (1 | Subject) + (0 + Days | Subject)", sleep)
    check(fit, "1754 1770 -872 1752", "627.6 35.9 653.6", "251.41 10.47", "6.89 1.56")


def test_oats(oats):
    full = mf.lmer("yield ~ nitro + Variety + (1 | Block/Variety)", oats)
    assert_printed(full.VarCorr().to_frame().vcov, "109 214 166")
    assert_printed(full.fixef(), "82.40 73.67 5.29 -6.87")
    assert_printed(np.sqrt(np.diag(full.vcov())), "8.06 6.78 7.08 7.08")
    check(
        full.update(". ~ . - Variety"),
        "603 614 -297 604",
        "121 210 166",
        "81.87 73.67",
        "6.94 6.78",
    )
    with pytest.warns(mf.SingularFitWarning, match=r"\(Intercept\) and nitro is \+1"):
        slope = mf.lmer("yield ~ nitro + (1 | Variety:Block) + (nitro | Block)", oats)
    check(slope, "607 623 -296 604", "121.1 177.4 15.9 164.7", "81.87 73.67", "6.54 6.96")


def test_scots_sec():
    fit = mf.lmer(
        "attain ~ verbal * sex + (1 | primary) + (1 | second)", mf.datasets.load("ScotsSec")
    )
    fixed, errors = "5.9147 0.15836 0.12155 0.00259", "0.0768 0.00379 0.07241 0.00539"
    check(fit, "14882 14925 -7434 14843", "0.2755 0.0147 4.2531", fixed, errors)
    assert fit.ngrps().to_dict() == {"primary": 148, "second": 19}
