import numpy as np
import pytest
from numpy.testing import assert_allclose

from mixedformula.covariance import STRUCTURES, make_structure
from mixedformula.errors import FormulaError
from tests.brute import differences

KINDS = [(name, False) for name in STRUCTURES]
KINDS += [(name, True) for name, kind in STRUCTURES.items() if kind.takes_hom]


def square(root):
    return root @ root.T


@pytest.fixture(params=KINDS, ids=str)
def structure(request):
    return make_structure(request.param[0], 4, request.param[1])


@pytest.fixture
def theta(structure):
    return np.random.default_rng(1).uniform(0.2, 0.8, len(structure.lower))


@pytest.mark.parametrize(
    ("name", "rho"), [("cs", -0.5), ("cs", 0.3), ("cs", 1), ("ar1", -1), ("ar1", 0.6)]
)
def test_correlation_patterns_also_at_their_bounds(name, rho):
    sds, lag = np.array([1.0, 2.0, 0.5]), np.array([[0, 1, 2], [1, 0, 1], [2, 1, 0]])
    pattern = float(rho) ** (lag if name == "ar1" else lag > 0)
    factor = make_structure(name, 3, False).factor(np.append(sds, rho))
    assert_allclose(square(factor), pattern * np.outer(sds, sds), atol=1e-14)
    assert not np.triu(factor, 1).any()


def test_jacobian(structure, theta):
    expected = differences(lambda t: square(structure.factor(t)), theta)
    assert_allclose(structure.jacobian(theta), expected, atol=1e-8)


def test_chart_derivatives(structure, theta):
    chart, origin = structure.chart(theta), np.zeros(len(theta))
    covariance_gradient = square(np.random.default_rng(2).normal(size=(4, 4))) - 3 * np.eye(4)
    assert_allclose(chart.theta(), theta)
    assert_allclose(
        chart.directions(), differences(lambda s: square(chart.moved(s).root), origin), atol=1e-8
    )

    def gradient(step):
        return differences(
            lambda s: np.vdot(covariance_gradient, square(chart.moved(s).root)), step, 1e-4
        )

    assert_allclose(
        chart.curvature(covariance_gradient), differences(gradient, origin, 1e-4), atol=1e-5
    )


def test_whitening_keeps_the_family(structure, theta):
    moments = np.triu(np.random.default_rng(3).uniform(1, 9, (4, 4)))
    whitening = structure.whitening(moments)
    moved = structure.factor(structure.transformed(theta, whitening))
    assert_allclose(square(moved), square(whitening @ structure.factor(theta)), atol=1e-14)


@pytest.mark.parametrize("size", [1, 3])
def test_an_unknown_name_is_refused(size):
    with pytest.raises(FormulaError, match=r"ar2\(\) is not among .* us, diag, cs, ar1"):
        make_structure("ar2", size, False)


def test_a_constrained_chart_holds_each_reported_parameter(structure, theta):
    rng = np.random.default_rng(4)
    whitening = structure.whitening(np.triu(rng.uniform(1, 9, (4, 4))))
    parameters = structure.reported_parameters(list("abcd"))
    assert len(parameters) == len(theta)
    for parameter in parameters:
        chart = structure.constrained_chart(theta, whitening, parameter.which, 0.3, 0.01)
        moved = chart.moved(rng.normal(0, 0.05, len(theta))).theta()
        value = structure.reported_value(structure.transformed(moved, whitening), parameter.which)
        assert value == pytest.approx(0.3)
