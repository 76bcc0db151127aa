"""Bad input is refused with its cause; good input gives values that can be shared."""

import math
import pickle

import numpy as np
import pytest

from ipde_sparse import levy
from ipde_sparse.errors import ProblemError


def laplace(z):
    return np.exp(-abs(z))


REFUSED = [
    (lambda: levy.Merton(-1, 0, 1), "intensity is -1"),
    (lambda: levy.Merton(1, np.nan, 1), "mean is nan"),
    (lambda: levy.Merton(1, 0, -1), "std is -1"),
    (lambda: levy.Merton(1, 0), "either std or cov"),
    (lambda: levy.Merton(1, [0, 0], [1, 1, 1]), "std has shape"),
    (lambda: levy.Merton(1, [0, 0], cov=np.eye(3)), "2×2"),
    (lambda: levy.Merton(1, [0, 0], cov=[[1, 2], [2, 1]]), "eigenvalue -1"),
    (lambda: levy.Merton(1, [0, 0], cov=[[1, 0.5], [0, 1]]), "not symmetric"),
    (lambda: levy.Merton(laplace, 0, 1), "rate and size of Jumps"),
    (lambda: levy.Kou(1, 1.5, 1, 1), "0 ≤ p_up ≤ 1"),
    (lambda: levy.Kou(1, 0.5, [1, 2], 1), "one number"),
    (lambda: levy.VarianceGamma(0.1, 0, 0), "0 < nu"),
    (lambda: levy.NIG(1, 2, 1), "-1 ≤ beta ≤ 1"),
    (lambda: levy.CGMY(1, 1, 1, 2), "Y < 2"),
    (lambda: levy.CGMY(1, 0, 1, 0), "G = 0"),
    (lambda: levy.FractionalLaplacian(2), "0 < order < 2"),
    (lambda: levy.FractionalLaplacian(1, 1.5), "dim is 1.5"),
    (lambda: levy.Atoms([1, 2], [1]), "one weight for each"),
    (lambda: levy.Atoms([1, 2], [1, -1]), r"weights\[1\] is -1"),
    (lambda: levy.Density(3), "give a function"),
    (lambda: levy.Density(laplace, dim=2), "lambda z1, z2"),
    (lambda: levy.Density(lambda x, y: x), "lambda z:"),
    (lambda: levy.Density(lambda z: math.exp(-abs(z))), "whole arrays"),
    (lambda: levy.Density(lambda z: 1 if abs(z) < 1 else 0), "whole arrays"),
    (lambda: levy.Density(lambda z: np.exp(-np.linalg.norm(z))), "whole arrays"),
    (lambda: levy.Density(lambda z: laplace(z) + 0j), "real numbers"),
    (lambda: levy.Density(lambda z: laplace(z) * (z + 3)), "negative at z = -3"),
    (lambda: levy.Density(lambda z: laplace(z) / z**1.5), "nan at z = -"),
    (lambda: levy.Density(lambda z: np.sqrt(4 - z**2)), "nan at z = 2"),
    (lambda: levy.Density(lambda x, y: (x + 1) * laplace(x**2 + y**2), dim=2), r"negative at z = \("),
    (lambda: levy.Density(lambda z: laplace(z) / abs(z) ** 3), "infinite variance"),
    (lambda: levy.Density(lambda z: 1 / abs(z)), "infinitely often"),
    (lambda: levy.Density(lambda z: np.exp(-z)), "decays far out"),
    (lambda: levy.Density(lambda z: laplace(z) / abs(z - 0.3)), "z = 0.3"),
    (lambda: levy.Density(lambda z: laplace(z) / z**2, singularity=0.5), "γ = 1"),
    (lambda: levy.Density(laplace, singularity=2), "singularity < 2"),
    (lambda: levy.Density(laplace, support=(1, 0)), "low < high"),
    (lambda: levy.Kou(1, 0.5, 1, 1).martingale_drift(), "upward jumps diverges"),
    (lambda: levy.NIG(1, 0.5, 1).martingale_drift(), "diverges"),
    (lambda: levy.CGMY(1, 1, 5, 0.5).exponent(2j), "downward jumps diverges"),
    (lambda: levy.FractionalLaplacian(1.5).martingale_drift(), "diverges"),
    (lambda: levy.Density(laplace).martingale_drift(), "diverges"),
    (lambda: levy.Density(lambda z: 1 / (1 + z**40)).martingale_drift(), "diverges"),
    (lambda: levy.Density(lambda z: laplace(2 * z)).exponent(-3j), "diverges"),
    (lambda: levy.Merton(1, 0, 100).martingale_drift(), "overflows"),
    (lambda: levy.Merton(1, [0, 0], 1).exponent(1), "2 dimensions"),
    (lambda: levy.Merton(1, 0, 1).exponent(np.nan), "finite frequencies"),
    (lambda: levy.Measure().singularity, "must define density"),
]


@pytest.mark.parametrize(("action", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_refused(action, message):
    with pytest.raises(ProblemError, match=message):
        action()


def test_singularity_is_the_density_s_own():
    assert levy.Density(laplace, singularity=0.5).singularity == -1
    assert levy.Density(lambda z: laplace(z) / abs(z) ** 1.00001).singularity == 0
    assert levy.Density(lambda z: laplace(z) / abs(z) ** 0.5).singularity == -0.5
    assert levy.Density(lambda x, y, z: (x * x + y * y + z * z) ** -2, dim=3).singularity == 1


def examples():
    return [
        levy.Merton(1, 0, 0.5),
        levy.Merton(1, np.zeros(2), [0.5, 0.25]),
        levy.Kou(1, 0.5, 2, 1),
        levy.CGMY(1, 0.5, 2, 1),
        levy.VarianceGamma(2, 1, 1),
        levy.NIG(2, 1, 1),
        levy.FractionalLaplacian(1, dim=2),
        levy.Atoms([0.5, 1], [1, 2]),
        levy.Density(laplace),
        levy.Density(laplace, support=[0, 1]),
    ]


def test_measures_are_values():
    first, second = examples(), examples()
    assert len({*first, *second}) == len(first)
    assert levy.Merton(1, [0], cov=[[0.25]]) == first[0]
    for measure in first:
        rule = next(measure._quadrature(0.5, 1))
        copy = pickle.loads(pickle.dumps(measure))
        assert copy == measure and hash(copy) == hash(measure)
        np.testing.assert_array_equal(next(copy._quadrature(0.5, 1)).weights, rule.weights)
        with pytest.raises(AttributeError):
            measure.dim = 3


def test_atoms_keep_their_own_copy():
    points = np.array([0.5, 2.0])
    measure = levy.Atoms(points, [1, 2])
    points[0] = 9
    (rule,) = measure._quadrature(0.1, 1)
    assert (rule.points.tolist(), rule.small.tolist()) == ([[0.5], [2.0]], [1, 0])
    with pytest.raises(ValueError, match="read-only"):
        measure.points[0] = 9
