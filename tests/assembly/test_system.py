import pickle

import numpy as np
import pytest

from ipde_sparse import Control, Grid, Problem, Regimes, assemble, howard, levy


@pytest.mark.parametrize("regimes", [False, True])
def test_an_assembled_equation_pickles_without_its_lambdas(regimes):
    # Constants are harmonic, so the boundary value solves both equations.
    control = Control(diffusion=lambda x: 1 + x**2, jumps=levy.Merton(1, 0, 0.3))
    problem = Problem(control, boundary=lambda x: 2 + 0 * x, lower_obstacle=lambda x: x)
    system = assemble(Regimes([problem] * 2, switching_cost=1) if regimes else problem, Grid(np.linspace(-1, 1, 41)))
    exact = np.full(82 if regimes else 41, 2.0)
    for bellman in (system.stationary(), system.step(exact, 0.1)):
        copy = pickle.loads(pickle.dumps(bellman))
        np.testing.assert_allclose(howard(copy, start=0).values, exact, rtol=1e-8)
