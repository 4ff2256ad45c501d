"""The fits of tests/reference/means.R, each made when it is first asked for."""

import warnings
from functools import cache

import numpy as np
import pytest

import mixedformula as mf

BINOMIAL = "cbind(incidence, size - incidence)"


def _models():
    oats = mf.datasets.load("Oats").rename(columns={"yield": "y"})
    oats["N"] = oats.nitro.map("{:g}".format).astype("category")
    oats["late"] = oats.Block.isin(["I", "II"]).astype(float)
    unequal = oats.drop(oats.index[[0, 1, 6, 10, 19, 32, 33, 49]])
    gap = oats[(oats.Variety != "Victory") | (oats.nitro != 0)]
    cbpp = mf.datasets.load("cbpp")
    cbpp["big"] = np.where(cbpp["size"] > 14, "yes", "no")
    return {
        "crossed": ("y ~ Variety * N + (1 | Block/Variety)", unequal),
        "straight": ("y ~ Variety * nitro + (1 | Block)", unequal),
        "curved": ("y ~ Variety * poly(nitro, 2) + (1 | Block)", unequal),
        "logged": ("y ~ Variety * log(nitro + 0.1) + (1 | Block)", unequal),
        "spline": ("y ~ Variety * ns(nitro, 2) + (1 | Block)", unequal),
        "three": ("y ~ Variety * nitro * factor(late) + (1 | Block)", unequal),
        "indicator": ("y ~ Variety + late + (1 | Block)", unequal),
        "empty": ("y ~ Variety * N + (1 | Block)", gap),
        "nested": ("y ~ Variety/N + (1 | Block)", gap.drop(gap.index[[0, 1, 6, 19]])),
        "herds": (f"{BINOMIAL} ~ period * big + (1 | herd)", cbpp, "binomial"),
        "sized": (f"{BINOMIAL} ~ big * log(size) + (1 | herd)", cbpp, "binomial"),
        "rates": ("incidence ~ period + offset(log(size)) + (1 | herd)", cbpp, "poisson"),
    }


@pytest.fixture(scope="session")
def models():
    return _models()


@pytest.fixture(scope="session")
def fits(models):
    @cache
    def fit(name):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mf.RankDeficiencyWarning)
            return (mf.lmer if len(models[name]) == 2 else mf.glmer)(*models[name])

    return fit
