"""Bundles of assembled problems."""

import json

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import ipde_sparse as ipde
from ipde_sparse import levy, testing

GRID = ipde.Grid(np.linspace(-1, 1, 81))


@pytest.fixture(scope="module", params=["absorbing", "reflecting", "regimes"])
def system(request):
    jumps = levy.CGMY(1, 5, 5, 1.5)
    controls = [
        ipde.Control(diffusion=0.1, discount=1, source=np.sin, jumps=jumps, name="calm"),
        ipde.Control(drift=2, discount=1, source=np.cos, jumps=jumps),
    ]
    boundary = 1.0 if request.param == "absorbing" else "reflecting"
    problem = ipde.Problem(controls, boundary=boundary, lower_obstacle=lambda x: 0.5 - x**2)
    if request.param == "regimes":
        problem = ipde.Regimes([problem, ipde.Problem(controls[1])], switching_cost=0.1)
    return ipde.assemble(problem, GRID)


@pytest.mark.parametrize("toeplitz", [False, True])
def test_an_assembled_equation_has_the_same_solution_after_a_round_trip(system, tmp_path, toeplitz):
    bellman = system.stationary()
    result = ipde.howard(bellman)
    loaded = ipde.load(ipde.export(bellman, tmp_path, format="npz", toeplitz=toeplitz))
    np.testing.assert_allclose(ipde.howard(loaded).values, result.values, atol=1e-8)
    np.testing.assert_array_equal(loaded._layout.axes, GRID.axes)
    testing.assert_comparison(loaded, trials=1)

    policy = ipde.load(ipde.export_policy(bellman, result, tmp_path, format="npz", toeplitz=toeplitz))
    testing.assert_m_matrix(policy)
    np.testing.assert_allclose(spsolve(policy.matrices[0].tocsr(), policy.rhs[0]), result.values, atol=1e-8)


@pytest.mark.parametrize("format", ["mtx", "npz", "mat", "petsc"])
def test_operators_are_written_separately(system, tmp_path, format):
    testing.assert_generator(system)
    ipde.export_operators(system, tmp_path, format=format)
    controls = json.loads((tmp_path / "manifest.json").read_text())["controls"]
    assert len(controls) == len(system.local)
    for part in ("local", "jumps"):
        name = controls[1][part]["sparse"]
        file, name = ("matrices.mat", name) if format == "mat" else (name, None)
        matrix = ipde.read_matrix(tmp_path / file, name=name)
        np.testing.assert_array_equal(matrix.toarray(), getattr(system, part)[1].toarray())
        testing.assert_generator(matrix, GRID)
    with pytest.raises(ipde.FormatError, match="read_matrix"):
        ipde.load(tmp_path)
