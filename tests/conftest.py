import pytest
from hypothesis import settings

import mixedformula as mf
from tests.support import design_data

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def sleep():
    return mf.datasets.load("sleepstudy")


@pytest.fixture
def oats():
    return mf.datasets.load("Oats")


@pytest.fixture
def frame():
    return design_data()
