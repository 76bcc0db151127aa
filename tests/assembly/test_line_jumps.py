"""Jumps on a line against Fourier symbols, the paper's weights and closed forms."""

import numpy as np
import pytest
from grid_cases import applied, circle, order_of
from scipy import integrate, special

from ipde_sparse import Control, Grid, Jumps, Problem, ProblemError, assemble, clustered, levy


def tempered_symbol(G, M, Y, w):
    """Of CGMY with C = 1 and every jump compensated."""
    side = lambda rate, s: (rate - s) ** Y - rate**Y + Y * rate ** (Y - 1) * s
    return special.gamma(-Y) * (side(M, 1j * w) + side(G, -1j * w))


def periodic_error(jumps, count, symbol, **options):
    x = circle(count)
    system, wave = assemble(Problem(Control(jumps=jumps)), Grid(x, periodic=True), **options), np.exp(2j * x)
    return np.abs(system.local[0] @ wave + system.jumps[0] @ wave - symbol(x) * wave).max()


def box_error(jumps, x, symbol, inner=slice(1, -1)):
    wave = lambda x: np.cos(2 * x + 0.3)
    result = applied(Problem(Control(diffusion=0.1, jumps=jumps), boundary=wave), Grid(x), wave(x))
    return np.abs(result - ((symbol - 0.4) * np.exp(1j * (2 * x + 0.3))).real)[inner].max()


@pytest.mark.parametrize("Y", [1.1, 1.3, 1.5, 1.8, 1.95])
@pytest.mark.parametrize("G, M", [(5, 5), (3, 7)])
def test_orders_against_the_symbol(G, M, Y):
    jumps, symbol = Jumps(levy.CGMY(1, G, M, Y), compensate="all"), lambda x: tempered_symbol(G, M, Y, 2)
    counts = [128, 256, 512, 1024]
    assert order_of(counts, [periodic_error(jumps, n, symbol) for n in counts]) >= 1.8
    counts = [8192, 16384]  # the first-order term is small, and shows late
    assert 0.9 <= order_of(counts, [periodic_error(jumps, n, symbol, order=1) for n in counts]) <= 1.1


def middle_row(measure, h, order):
    """The weights of the offsets -40 to 40 in L + J."""
    problem = Problem(Control(jumps=Jumps(measure, compensate="all" if measure.Y >= 1 else "none")), boundary=0)
    system = assemble(problem, Grid(h * np.arange(-60, 61)), order=order)
    return (system.local[0] + system.jumps[0].tocsr()).toarray()[60, 20:101]


def integrated_tail(rate, Y, times, z):
    """The density exp(-rate·z)/z^(1+Y), integrated `times` times from infinity to z."""
    integrand = lambda r: (r - z) ** (times - 1) / special.factorial(times - 1) * np.exp(-rate * r) * r ** (-1 - Y)
    if z == 0:
        return special.gamma(times - 1 - Y) * rate ** (Y + 1 - times) / special.factorial(times - 1)
    return integrate.quad(integrand, z, 15, epsabs=0, epsrel=1e-12)[0]


@pytest.mark.parametrize("Y", [1.0, 1.2, 1.9])
def test_order_one_has_the_weights_of_section_5_3(Y):
    h, expected = 0.05, np.zeros(83)
    for direction, rate in ((1, 6), (-1, 4)):
        cells = -np.diff([integrated_tail(rate, Y, 3, n * h) for n in range(42)])  # of k-tilde
        for n, cell in enumerate(cells):
            expected[41 + direction * n + np.arange(-1, 2)] += cell * np.array([1, -2, 1]) / h**2
    np.testing.assert_allclose(middle_row(levy.CGMY(1, 4, 6, Y), h, 1)[1:-1], expected[2:-2], rtol=1e-6)


@pytest.mark.parametrize("Y", [0.0, 0.6])
def test_order_one_has_the_weights_of_section_5_2(Y):
    h, expected = 0.05, np.zeros(83)
    for direction, rate in ((1, 6), (-1, 4)):
        cells = -np.diff([integrated_tail(rate, Y, 2, n * h) for n in range(42)])  # of k-hat
        for n, cell in enumerate(cells):
            expected[41 + direction * (n + np.arange(2))] += cell * np.array([-1, 1]) / h
    np.testing.assert_allclose(middle_row(levy.CGMY(1, 4, 6, Y), h, 1), expected[1:-1], rtol=1e-6)


@pytest.mark.parametrize("Y", [1.0, 1.2, 1.9])
def test_order_two_has_the_hat_weights(Y):
    h, expected = 0.05, np.zeros(83)
    for direction, rate in ((1, 6), (-1, 4)):
        fourth = np.array([integrated_tail(rate, Y, 4, n * h) for n in range(42)])
        half_hat = integrated_tail(rate, Y, 3, 0) + (fourth[1] - fourth[0]) / h
        for n, hat in enumerate([half_hat, *np.diff(fourth, 2) / h]):
            expected[41 + direction * n + np.arange(-1, 2)] += hat * np.array([1, -2, 1]) / h**2
    np.testing.assert_allclose(middle_row(levy.CGMY(1, 4, 6, Y), h, 2)[1:-1], expected[2:-2], rtol=1e-6)


@pytest.mark.parametrize("Y", [0.5, 1.3, 1.8])
def test_a_size_that_depends_on_the_state_and_vanishes(Y):
    scale = lambda x: np.sin(x) * (1 + 0.5 * np.cos(x))
    jumps = Jumps(levy.CGMY(1, 4, 6, Y), size=lambda x, z: scale(x) * z, compensate="all")
    counts, symbol = [64, 128, 256, 512], lambda x: tempered_symbol(4, 6, Y, 2 * scale(x))
    assert order_of(counts, [periodic_error(jumps, n, symbol) for n in counts]) >= 0.9


@pytest.mark.parametrize("order, compensate", [(0.5, "small"), (1.3, "all")])
def test_a_heavy_tail_whose_size_depends_on_the_state_around_a_circle(order, compensate):
    scale = lambda x: 1 + 0.5 * np.sin(x)
    jumps = Jumps(levy.FractionalLaplacian(order), size=lambda x, z: scale(x) * z, compensate=compensate)
    counts, symbol = [32, 64, 128, 256], lambda x: -((2 * scale(x)) ** order)
    assert order_of(counts, [periodic_error(jumps, n, symbol) for n in counts]) >= 1.5


@pytest.mark.parametrize("Y", [0.5, 1.5, 1.99])
def test_proportional_jumps_of_a_price(Y):
    x, square = np.linspace(0, 4, 129), lambda x: x**2
    jumps = Jumps(levy.CGMY(1, 4, 6, Y), size=lambda x, z: x * (np.exp(z) - 1), compensate="all")
    variance = (tempered_symbol(4, 6, Y, -2j) - 2 * tempered_symbol(4, 6, Y, -1j)).real
    result = applied(Problem(Control(jumps=jumps), boundary=square), Grid(x), x**2)
    np.testing.assert_allclose(result[16:-1], variance * x[16:-1] ** 2, rtol=1e-4)


@pytest.mark.parametrize(
    "measure", [levy.Merton(1, -0.2, 0.3), levy.Kou(2, 0.3, 5, 3), *(levy.CGMY(1, 4, 6, Y) for Y in (0.5, 1.5, 1.9))]
)
@pytest.mark.parametrize("graded", [False, True])
def test_second_order_in_a_box(measure, graded):
    counts = [64, 128, 256, 512]
    lines = [clustered(-2, 2, n + 1, around=0.2, width=0.5) if graded else np.linspace(-2, 2, n + 1) for n in counts]
    # On a graded axis, the rows next to a boundary value have the order 3 - γ.
    rows = [slice(n // 8, -n // 8) if graded and measure.singularity > 1 else slice(1, -1) for n in counts]
    errors = [box_error(measure, x, measure.exponent(2), inner) for x, inner in zip(lines, rows, strict=True)]
    assert order_of(counts, errors) >= 1.8


@pytest.mark.parametrize("Y", [0.5, 1.5])
def test_linear_functions_are_exact_on_a_rough_grid(Y):
    x = np.sort(np.random.default_rng(0).uniform(-1, 1, 60))
    problem = Problem(Control(jumps=Jumps(levy.CGMY(1, 3, 6, Y), compensate="all")), boundary=lambda x: x)
    np.testing.assert_allclose(applied(problem, Grid(x), x), 0, atol=1e-8)


@pytest.mark.parametrize("order, floor", [(0.5, 5e-4), (1, 2e-5), (1.5, 5e-5)])
def test_heavy_tails_with_an_oscillating_boundary_value(order, floor):
    assert box_error(levy.FractionalLaplacian(order), np.linspace(-2, 2, 1025), -(2.0**order)) < floor


@pytest.mark.parametrize("line", [np.linspace(-2, 2, 257), clustered(-2, 2, 257, around=0, width=1)])
def test_heavy_tails_with_boundary_values_that_differ_at_the_two_ends(line):
    result = applied(
        Problem(Control(jumps=levy.FractionalLaplacian(1)), boundary=np.arctan), Grid(line), np.arctan(line)
    )
    np.testing.assert_allclose(result[1:-1], (-line / (1 + line**2))[1:-1], atol=2e-4)


@pytest.mark.parametrize("order", [0.2, 1.0, 1.7])
def test_heavy_tails_with_constant_boundary_values(order):
    x, measure = np.linspace(0, 1, 401), levy.FractionalLaplacian(order)
    values = np.r_[2, np.zeros(399), -3]
    result = applied(Problem(Control(jumps=measure), boundary=[(2, -3)]), Grid(x), values)[100:301]
    # The values step half a cell inside the box; that model is itself good to about (h/distance)².
    tail = lambda distance: measure.density(np.array(1.0)) * (distance - 0.5 / 400) ** -order / order
    np.testing.assert_allclose(result, 2 * tail(x[100:301]) - 3 * tail(1 - x[100:301]), atol=1e-4 * 3 * tail(0.25))


@pytest.mark.parametrize("line", [np.linspace(0, 1, 11), np.linspace(0, 1, 14), np.linspace(0, 1, 12) ** 1.5])
def test_a_fixed_jump_lands_on_the_boundary_value_or_at_the_edge(line):
    control = Control(jumps=Jumps(levy.Atoms([0.3], [2.0]), compensate="none"))
    np.testing.assert_allclose(applied(Problem(control, boundary=lambda x: x), Grid(line), line)[1:-1], 0.6)
    np.testing.assert_allclose(applied(Problem(control), Grid(line), line), 2 * np.minimum(0.3, 1 - line), atol=1e-14)


@pytest.mark.parametrize("measure", [levy.Atoms([0.3], [2.0]), levy.Density(lambda z: z**-1.5, support=(0, np.inf))])
def test_the_boundary_value_is_not_needed_where_no_jump_lands(measure):
    x, control = np.linspace(0.1, 1, 91), Control(jumps=Jumps(measure, compensate="none"))
    result = applied(Problem(control, boundary=np.log), Grid(x), np.log(x))
    expected = 2 * np.log(1 + 0.3 / x) if isinstance(measure, levy.Atoms) else 2 * np.pi / np.sqrt(x)
    np.testing.assert_allclose(result[30:-1], expected[30:-1], rtol=3e-3)


@pytest.mark.parametrize("compensate, mean", [("none", 0.4 * 2 - 1.5), ("small", -1.5), ("all", 0)])
@pytest.mark.parametrize(
    "size, scale", [(None, lambda x: 1), (lambda x, z: 3 * z, lambda x: 3), (np.multiply, lambda x: x)]
)
def test_compensation_goes_by_z_not_by_the_size(compensate, mean, size, scale):
    x, jumps = np.linspace(-1, 2, 31), Jumps(levy.Atoms([0.4, -1.5], [2, 1]), size=size, compensate=compensate)
    result = applied(Problem(Control(jumps=jumps), boundary=lambda x: x), Grid(x), x)
    np.testing.assert_allclose(result[1:-1], (mean * scale(x) + 0 * x)[1:-1], atol=1e-12)


@pytest.mark.parametrize("compensate", ["none", "small", "all"])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("line", [np.linspace(-1, 2, 31), clustered(-1, 2, 31, around=0, width=1)])
def test_compensation_of_a_singular_measure(compensate, order, line):
    low = {"none": 0, "small": 1, "all": np.inf}[compensate]
    mean = integrate.quad(lambda z: (np.exp(-3 * z) - np.exp(-z)) / np.sqrt(z), low, np.inf)[0]
    problem = Problem(Control(jumps=Jumps(levy.CGMY(1, 1, 3, 0.5), compensate=compensate)), boundary=lambda x: x)
    np.testing.assert_allclose(applied(problem, Grid(line), line, order=order)[1:-1], mean, atol=1e-7)


def test_a_size_that_depends_on_the_state_only_for_rare_long_jumps():
    x, points = np.linspace(10, 20, 21), np.r_[np.linspace(-1, 1, 40), -30]
    jumps = Jumps(levy.Atoms(points, np.r_[np.ones(40), 0.01]), size=lambda x, z: np.maximum(z, -x), compensate="none")
    result = applied(Problem(Control(jumps=jumps), boundary=lambda x: x), Grid(x), x)
    np.testing.assert_allclose(result[1:-1], -0.01 * x[1:-1])


def test_two_nodes_that_nearly_coincide_do_not_multiply_the_atoms():
    x, measure = np.unique(np.r_[np.linspace(-2, 2, 201), 0.3 + 1e-7]), levy.Merton(1, 0, 0.2)
    assert box_error(measure, x, measure.exponent(2)) < 1e-2


@pytest.mark.parametrize(
    "measure, boundary",
    [
        (levy.FractionalLaplacian(0.5), np.abs),
        (levy.FractionalLaplacian(1), lambda x: np.maximum(x, 0)),
        (levy.FractionalLaplacian(1.5), np.square),
        (levy.FractionalLaplacian(1.5), np.exp),
        (levy.Kou(1, 0.5, 0.8, 3), np.exp),
        (levy.CGMY(1, 2, 5, 0.5), lambda x: np.exp(-3 * x)),
    ],
)
def test_a_boundary_value_that_outgrows_the_tail_is_refused(measure, boundary):
    for line in (np.linspace(-1, 1, 21), np.linspace(-1, 1, 21) ** 3):
        with pytest.raises(ProblemError, match=r"boundary value .*faster than"):
            assemble(Problem(Control(jumps=measure), boundary=boundary), Grid(line))


@pytest.mark.parametrize(
    "measure", [levy.Kou(1, 0.5, 1.3, 3), levy.CGMY(1, 5, 1.5, 1.5), levy.Merton(1, 5, 0.1), levy.Merton(1, 0, 3)]
)
def test_a_boundary_value_that_nearly_outgrows_the_tail_is_right(measure):
    x = np.linspace(-1, 1, 201)
    result = applied(Problem(Control(diffusion=1, jumps=measure), boundary=np.exp), Grid(x), np.exp(x))
    np.testing.assert_allclose(result[1:-1], (1 + measure.exponent(-1j).real) * np.exp(x[1:-1]), rtol=2e-4)
