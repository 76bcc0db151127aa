"""Cross derivatives and jumps in several dimensions: the order of consistency on plane waves."""

import numpy as np
import pytest
from grid_cases import applied, circle, mesh, order_of
from scipy import integrate, special

from ipde_sparse import Control, Grid, Jumps, Problem, assemble, clustered, levy

WAVE = np.array([1.0, 2.0, -1.0, 1.0])


def assert_signs(local):
    entries = local.tocoo()
    assert entries.data[entries.row != entries.col].min(initial=0) >= 0


def local_order(diffusion, drift, counts, graded):
    dim, errors = len(diffusion), []
    wave = np.array([1.4, -0.7, 0.7, 0.5])[:dim]
    for count in counts:
        line = clustered(-2, 2, count + 1, around=0.2, width=1) if graded else np.linspace(-2, 2, count + 1)
        grid = Grid(*[line] * dim)
        points = np.stack(mesh(grid), axis=-1)
        local = assemble(Problem(Control(diffusion=diffusion, drift=drift), boundary=0), grid).local[0]
        assert_signs(local)
        phase = (points @ wave).ravel()
        exact = -(wave @ diffusion @ wave) * np.sin(phase) + (wave @ drift) * np.cos(phase)
        errors.append(np.abs(local @ np.sin(phase) - exact)[np.abs(points).max(axis=-1).ravel() <= 0.5].max())
    return order_of(counts, errors)


@pytest.mark.parametrize("graded", [False, True])
@pytest.mark.parametrize("correlation", [0.95, -0.95])
def test_strong_correlation_is_second_order(correlation, graded):
    diffusion = np.array([[0.5, 0.05 * correlation], [0.05 * correlation, 0.005]])
    assert local_order(diffusion, [0.3, 0.02], [128, 256], graded) >= 1.8


@pytest.mark.parametrize("graded", [False, True])
@pytest.mark.parametrize("slope", [0.618, -(2**0.5), -2])
def test_rank_one_diffusion_is_first_order(slope, graded):
    assert local_order(np.outer([1, slope], [1, slope]), [0, 0], [32, 64, 128], graded) >= 0.9


def test_three_and_four_dimensions():
    strong = np.array([[1, 0.8, -0.7], [0.8, 1, -0.6], [-0.7, -0.6, 1]])
    assert local_order(strong, [0, 0, 0], [8, 16, 32], False) >= 1.8
    assert local_order(np.eye(4) * 0.7 + 0.3, [0, 1, 0, 0], [8, 16], False) >= 1.8


@pytest.mark.parametrize("drift", [[0, 0, 0], [2, 1, 5]])
def test_round_off_in_the_diffusion_does_not_change_the_stencil(drift):
    grid, columns = Grid(*[np.linspace(0, 1, 8)] * 3), np.array([[0.7, 0.3], [-1.1, 0.2], [0.45, -0.9]])
    first, *others = (
        assemble(Problem(Control(volatility=columns * (1 + k * 1e-13), drift=drift)), grid).local[0] for k in range(40)
    )
    assert max(abs(other - first).max() for other in others) < 1e-5 * abs(first).max()


def test_the_appendix_stencil_where_the_diffusion_is_diagonally_dominant():
    problem = Problem(Control(diffusion=[[3, -1], [-1, 2]], drift=[0.5, -0.25]), boundary=0)
    row = assemble(problem, Grid([0, 1, 2], [0, 1, 2]), order=1).local[0].toarray()[4]
    np.testing.assert_allclose(row.reshape(3, 3), [[0, 2, 1], [1.25, -8.75, 1], [1, 2.5, 0]])


def periodic_order(jumps, symbol, counts, dim=2, diffusion=0):
    errors = []
    for count in counts:
        grid = Grid(*[circle(count)] * dim, periodic=True)
        system = assemble(Problem(Control(jumps=jumps, diffusion=diffusion)), grid)
        assert_signs(system.local[0])
        points = mesh(grid)
        wave = np.exp(1j * sum(map(np.multiply, WAVE, points))).ravel()
        exact = np.ravel(symbol(*points) if callable(symbol) else symbol) - diffusion * WAVE[:dim] @ WAVE[:dim]
        errors.append(np.abs(system.local[0] @ wave + system.jumps[0] @ wave - exact * wave).max())
    return order_of(counts, errors)


@pytest.mark.parametrize("order", [0.6, 1.5])
def test_polar_quadrature_of_the_fractional_laplacian(order):
    assert periodic_order(levy.FractionalLaplacian(order, dim=2), -(5 ** (order / 2)), [16, 32, 64]) >= 1


@pytest.mark.parametrize("singularity", [0.6, 1.5])
def test_polar_quadrature_of_a_users_anisotropic_density(singularity):
    def density(x, y):
        radius = np.hypot(x, y)
        return np.exp(-3 * radius) * radius ** (-2 - singularity) * (1 + x * y / radius**2)

    angles = circle(256)
    along = np.cos(angles) + 2 * np.sin(angles)
    rays = special.gamma(-singularity) * ((3 - 1j * along) ** singularity - 3**singularity).real
    symbol = 2 * np.pi * np.mean(rays * (1 + np.cos(angles) * np.sin(angles)))
    assert periodic_order(levy.Density(density, dim=2), symbol, [32, 64, 128]) >= 1


def test_gaussian_jumps_with_a_covariance():
    mean, cov, wave = np.array([0.2, -0.3]), np.array([[0.09, -0.05], [-0.05, 0.16]]), WAVE[:2]
    symbol = 2 * (np.exp(1j * wave @ mean - wave @ cov @ wave / 2) - 1)
    assert periodic_order(Jumps(levy.Merton(2, mean, cov=cov), compensate="none"), symbol, [32, 64, 128]) >= 1.8


def test_a_narrow_density_that_jumps_past_a_period_keeps_its_phase():
    mean, cov, wave = np.array([11.0, -0.3]), 0.02 * np.eye(2), WAVE[:2]
    symbol = np.exp(1j * wave @ mean - wave @ cov @ wave / 2) - 1
    assert periodic_order(Jumps(levy.Merton(1, mean, cov=cov), compensate="none"), symbol, [32, 64]) >= 1.5


def test_independent_jumps_along_axes_add():
    first, second = levy.CGMY(1, 4, 6, 1.5), levy.Kou(2, 0.4, 5, 4)
    jumps = [Jumps(first, axis=0), Jumps(second, axis=1)]
    assert periodic_order(jumps, first.exponent(1) + second.exponent(2), [32, 64, 128], diffusion=0.1) >= 1.8


@pytest.mark.parametrize("Y", [0.5, 1.5])
@pytest.mark.parametrize("slope", [lambda x: 0.6, lambda x: 0.6 + 0.3 * np.sin(x)])
def test_one_factor_moves_two_axes(Y, slope):
    measure = levy.CGMY(1, 4, 4, Y)
    jumps = Jumps(measure, size=lambda x, y, z: (z, slope(x) * z))
    assert periodic_order(jumps, lambda x, y: measure.exponent(1 + 2 * slope(x)), [12, 24, 48]) >= 0.9


def test_two_factors_move_one_axis():
    mean, cov, loads = np.array([0.2, -0.3]), np.array([[0.09, -0.05], [-0.05, 0.16]]), np.array([1, 0.5])
    jumps = Jumps(levy.Merton(2, mean, cov=cov), size=lambda x, a, b: a + 0.5 * b, compensate="none")
    symbol = 2 * (np.exp(1j * loads @ mean - loads @ cov @ loads / 2) - 1)
    assert periodic_order(jumps, symbol, [32, 64, 128], dim=1) >= 1.8


def test_a_rate_that_depends_on_the_state_keeps_the_fft(monkeypatch):
    monkeypatch.setenv("IPDE_MEMORY_GB", "0.05")  # the matrix would need 3 GB
    x, measure = circle(2**14), levy.CGMY(1, 4, 6, 1.5)
    problem = Problem(Control(jumps=Jumps(measure, rate=lambda x: 1 + np.sin(x))))
    expected = (1 + np.sin(x)) * (measure.exponent(1) * np.exp(1j * x)).real
    np.testing.assert_allclose(applied(problem, Grid(x, periodic=True), np.cos(x)), expected, atol=1e-6)


@pytest.mark.parametrize("graded", [False, True])
def test_jumps_meet_each_kind_of_side(graded):
    """Value below and reflection above on x, a period on y; atoms that leave from some nodes or from all."""
    x = np.linspace(0, 1, 11) ** (1.5 if graded else 1)
    grid, exact = Grid(x, circle(8), periodic=[False, True]), lambda x, y: (1 + x) * np.cos(y)
    points = np.array([[0.37, np.pi / 4], [-0.22, -np.pi / 2], [-3.1, 5 * np.pi], [4.0, np.pi / 4]])
    jumps = Jumps(levy.Atoms(points, [1, 2, 3, 4]), compensate="none")
    X, Y = mesh(grid)
    result = applied(Problem(Control(jumps=jumps), boundary=[(exact, "reflecting"), "periodic"]), grid, exact(X, Y))
    expected = sum(k * (exact(np.minimum(X + a, 1), Y + b) - exact(X, Y)) for k, (a, b) in enumerate(points, 1))
    np.testing.assert_allclose(result[1:], expected[1:], atol=1e-12)


def test_heavy_tails_in_the_plane_with_a_boundary_value():
    line, bump = np.linspace(-1.5, 1.5, 49), lambda x, y: 1 + np.exp(-(x**2 + y**2) / 2)
    grid = Grid(line, line)
    result = applied(Problem(Control(jumps=levy.FractionalLaplacian(1, dim=2)), boundary=bump), grid, bump(*mesh(grid)))
    hankel = lambda r: -integrate.quad(lambda w: w**2 * np.exp(-(w**2) / 2) * special.j0(w * r), 0, 12)[0]
    np.testing.assert_allclose(result[24, 1:-1], [hankel(r) for r in line[1:-1]], atol=3e-3)
