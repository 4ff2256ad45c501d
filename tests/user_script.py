"""A user's script with planted mistakes, which `mypy` checks along with the package.

It is never run. Each mistake carries the error that it must get: mypy reports a `type: ignore`
that hides nothing, so the check fails if a mistake is missed, and also if a correct line is not
accepted. pandas and matplotlib are untyped in this check, so their objects are not tested.
"""

from typing import Any, assert_type

import mixedformula as mf

FORMULA = "Reaction ~ Days + (Days | Subject)"


def correct_uses(data: Any) -> None:
    fit = mf.lmer(FORMULA, data, REML=False, control=mf.LmerControl(optimizer="BFGS"))
    assert_type(fit, mf.LmerMod)
    assert_type(fit.update(". ~ . - Days", REML=True, na_action="exclude"), mf.LmerMod)
    assert_type(fit.summary(ddf="Kenward-Roger"), mf.Summary)
    assert_type(fit.VarCorr(), mf.VarianceComponents)
    assert_type(fit.ranova(), mf.Table)
    assert_type(fit.step(alpha_fixed=0.1).model, mf.LmerMod)
    assert_type(fit.allFit(["newton"])["newton"], mf.LmerMod)
    assert_type(fit.confint(method="boot", nsim=20, seed=1), mf.IntervalTable)
    assert_type(fit.bootMer(lambda refit: refit.REMLcrit(), 20), mf.Bootstrap)
    assert_type(fit.emmeans("Days", at={"Days": [0, 9]}).pairs("holm"), mf.Contrasts)
    assert_type(fit.icc().adjusted, float)
    fit.predict(data, re_form="~0", interval="prediction")
    fit.plot("caterpillar", group="Subject", level=0.9)
    counts = mf.glmer("y ~ x + (1 | g)", data, "poisson")
    assert_type(counts.update(family=mf.families.Poisson(link="sqrt"), nAGQ=5), mf.GlmerMod)
    assert_type(counts.check_overdispersion(), mf.Overdispersion)
    fits: list[mf.MerMod] = [fit, counts, mf.load("saved.mf")]
    assert_type(mf.anova(*fits), mf.Table)


def mistakes(data: Any, fit: mf.LmerMod) -> None:
    # Misspelt names.
    mf.lmr(FORMULA, data)  # type: ignore[attr-defined]
    fit.fixed_effects()  # type: ignore[attr-defined]
    fit.step().modle.fixef()  # type: ignore[attr-defined]
    mf.load("saved.mf").sumary()  # type: ignore[union-attr]
    fit.bootMer(lambda refit: refit.sgima())  # type: ignore[attr-defined]
    # Misspelt keywords.
    mf.lmer(FORMULA, data, reml=False)  # type: ignore[call-arg]
    fit.update(weight="w")  # type: ignore[call-arg]
    fit.plot("forest", levle=0.9)  # type: ignore[call-arg]
    # Misspelt options.
    fit.summary(ddf="Satterthwait")  # type: ignore[arg-type]
    fit.plot("residual")  # type: ignore[arg-type]
    fit.predict(interval="conf")  # type: ignore[call-overload]
    fit.emmeans("Days").pairs(adjust="tuckey")  # type: ignore[arg-type]
    # Values of the wrong type, and a missing argument.
    fit.update(REML="no")  # type: ignore[arg-type]
    mf.anova(fit, fit.anova())  # type: ignore[arg-type]
    fit.emmeans()  # type: ignore[call-arg]
    # Results that are taken for something else.
    fit.ranova().to_csv()  # type: ignore[attr-defined]
    print("AIC: " + fit.AIC())  # type: ignore[operator]
