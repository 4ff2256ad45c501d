import gc
import os

import pytest
from hypothesis import settings

import mixedformula as mf
from mixedformula.families.registry import REGISTERED
from tests.support import MARKUP, design_data

os.environ["MPLBACKEND"] = "Agg"
# Full collections walk all that pandas, Dask and matplotlib hold, so they are made rarer.
gc.set_threshold(20_000)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _registrations_undone():
    """A family that one test registers must not be known to the next."""
    before = dict(REGISTERED)
    yield
    REGISTERED.clear()
    REGISTERED.update(before)


@pytest.fixture
def sleep():
    return mf.datasets.load("sleepstudy")


@pytest.fixture
def oats():
    return mf.datasets.load("Oats")


@pytest.fixture
def frame():
    return design_data()


@pytest.fixture
def cbpp():
    return mf.datasets.load("cbpp")


@pytest.fixture(scope="session")
def slopes():
    return mf.lmer("Reaction ~ Days + (Days | Subject)", mf.datasets.load("sleepstudy"))


@pytest.fixture(scope="session")
def herds():
    formula = "cbind(incidence, size - incidence) ~ period + (1 | herd)"
    return mf.glmer(formula, mf.datasets.load("cbpp"), "binomial")


@pytest.fixture(scope="session")
def marked_up():
    """A fit whose levels would be markup in HTML, Markdown and LaTeX."""
    data = mf.datasets.load("Oats").rename(columns={"yield": "y"})
    data["Variety"] = data.Variety.cat.rename_categories(MARKUP)
    data["Block"] = data.Block.cat.rename_categories([*MARKUP, "_a*b*_", "[c](d)", "\\e{~^#"])
    data.attrs["name"] = "<i>$oats$</i>"
    return mf.lmer("y ~ nitro + Variety + (1 | Block)", data)


@pytest.fixture
def figures():
    from matplotlib import pyplot

    yield pyplot
    pyplot.close("all")
