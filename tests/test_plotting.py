import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import ipde_sparse as ipde
from ipde_sparse import Control, Grid, Problem, levy, plotting
from ipde_sparse.plotting import _sparsity

matplotlib = pytest.importorskip("matplotlib")
pyplot = pytest.importorskip("matplotlib.pyplot")
LINE = ipde.clustered(-1, 1, 40, around=0.5, width=0.3)


@pytest.fixture(autouse=True)
def never_shown(monkeypatch):
    matplotlib.use("agg")
    monkeypatch.setattr(pyplot, "show", lambda: pytest.fail("show was called"))
    yield
    pyplot.close("all")


def cheapest(sources, *axes, **options):
    """With no motion and unit discount, the value is the least source, and the policy says which."""
    controls = [Control(discount=1, source=source, name=name) for name, source in sources.items()]
    return ipde.solve_stationary(Problem(controls, **options), Grid(*axes))


def read_off(ax, *points):
    """The legend's entry for the colour that is rendered at each point."""
    canvas = ax.figure.canvas
    canvas.draw()
    image, legend = np.asarray(canvas.buffer_rgba()), ax.get_legend()
    names = {
        tuple(round(255 * part) for part in patch.get_facecolor()): text.get_text()
        for patch, text in zip(legend.get_patches(), legend.get_texts(), strict=True)
    }
    return [names[tuple(image[-round(y), round(x)].tolist())] for x, y in ax.transData.transform(points)]


def test_a_line_shows_each_decision_where_it_is_taken():
    solution = cheapest({"left": lambda x: x, "right": lambda x: -x}, LINE, lower_obstacle=-0.7)
    above, below = solution.plot().axes
    np.testing.assert_allclose(above.lines[0].get_ydata(), np.maximum(-abs(LINE), -0.7), atol=1e-12)
    assert read_off(below, (-0.9, 0), (-0.4, 0), (0.2, 0), (0.8, 0)) == ["stop", "left", "right", "stop"]
    assert read_off(plotting.plot_stopping(solution).axes[0], (-0.9, 0), (0.2, 0)) == ["stop", "continue"]


def test_a_map_is_not_transposed_and_leaves_out_the_boundary():
    sources = {"across": lambda x, y: x, "up": lambda x, y: y}
    solution = cheapest(sources, LINE, np.linspace(0, 2, 21), boundary=0, domain=lambda x, y: y < 1.5)
    ax = plotting.plot_policy(solution, labels=["price", "variance"]).axes[0]
    assert read_off(ax, (-0.5, 0.5), (0.8, 0.3), (0, 1.8)) == ["across", "up", "boundary value"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("price", "variance")


def switching(*axes):
    sources = [lambda x: x, lambda x: -x] if len(axes) == 1 else [lambda x, y: x, lambda x, y: -x]
    problems = [Problem(Control(discount=1, source=source)) for source in sources]
    return ipde.solve_stationary(ipde.Regimes(problems, switching_cost=1), Grid(*axes))


def test_regimes_show_where_to_switch():
    # Staying costs x and moving 1 - x, so regime 0 is left beyond x = 1/2.
    strip = switching(LINE).plot().axes[1]
    assert read_off(strip, (0.8, 0), (0.2, 0), (-0.8, 1)) == ["switch to regime 1", "continue", "switch to regime 0"]
    plane = switching(LINE, LINE)
    titles = [ax.get_title() for ax in plane.plot().axes[:4]]
    assert titles == [f"{kind}, regime {i}" for i in (0, 1) for kind in ("Value", "Policy")]
    with pytest.raises(ipde.ProblemError, match="regime="):
        plotting.plot_value(plane)


def test_many_controls_are_read_off_a_scale():
    sources = {f"aim {aim:.1f}": lambda x, aim=aim: (x - aim) ** 2 for aim in np.linspace(-1, 1, 21)}
    ax = plotting.plot_policy(cheapest(sources, LINE)).axes[0]
    np.testing.assert_array_equal(ax.lines[0].get_ydata()[::2], np.rint(10 * (LINE + 1)))
    assert ax.get_yticklabels()[0].get_text() == "aim -1.0"


def test_three_dimensions_are_sliced():
    axis = np.linspace(0, 1, 5)
    solution = cheapest({"only": lambda x, y, z: x + 10 * y + 100 * z}, axis, axis, axis)
    assert solution.plot().axes[0].get_title() == "Value, z = 0.5"
    ax = pyplot.figure().add_subplot()
    assert plotting.plot_value(solution, at=(0.3, None, 1), ax=ax) is ax.figure
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 100.25 + 10 * axis)
    for at in [(None,), (None, None, None), (0, 0, 0), (None, None, 2), (None, None, "z")]:
        with pytest.raises(ipde.ProblemError, match="at"):
            solution.plot(at=at)


@pytest.mark.filterwarnings("error")
def test_flat_values_all_stopped_and_odd_names_draw():
    cheapest({"$1 \\or $2": 1, "b": 2}, [0, 1], [0, 1]).plot().canvas.draw()
    cheapest({"a": 1}, [0, 1], [0, 1], lower_obstacle=2).plot().canvas.draw()
    ipde.converge(Problem(Control(discount=1)), Grid(LINE), at=(0,), levels=3).plot().canvas.draw()
    plotting.plot_sparsity(sparse.csr_array((3, 3))).canvas.draw()


def test_convergence_shows_changes_that_fall_at_second_order():
    waves = Problem(Control(diffusion=1, discount=1, source=np.cos))
    values, changes = ipde.converge(waves, Grid(np.arange(16) * np.pi / 8, periodic=True), at=(0,)).plot().axes
    h = np.pi / 8 / 2 ** np.arange(4)
    exact = 1 / (1 + (2 - 2 * np.cos(h)) / h**2)
    np.testing.assert_allclose(values.lines[0].get_ydata(), exact, atol=1e-8)
    np.testing.assert_allclose(changes.lines[0].get_ydata(), -np.diff(exact), atol=1e-8)


@given(st.integers(1, 3), st.integers(0, 1000))
def test_a_pixel_holds_the_largest_entry_of_its_block(width, seed):
    random = np.random.default_rng(seed)
    dense = np.zeros((400 * width,) * 2)
    dense.flat[random.integers(dense.size, size=9000)] = random.normal(size=9000)
    blocks = dense.reshape(400, width, 400, width)
    low, high = blocks.min(axis=(1, 3)), blocks.max(axis=(1, 3))
    np.testing.assert_array_equal(_sparsity.pixels(sparse.coo_array(dense))[0], np.where(high > -low, high, low))


def test_a_large_convolution_is_drawn_without_being_formed():
    falls = levy.Density(lambda z: 1.0, support=(-0.5, -0.25))
    grid = Grid(np.linspace(0, 1, 40_000))
    operator = ipde.assemble(Problem(Control(jumps=falls), boundary=0), grid).jumps[0]
    tracemalloc.start()
    image = _sparsity.pixels(operator)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8  # the matrix would take 3 GB
    below = np.subtract.outer(np.arange(400), np.arange(400))
    assert (image[(below > 102) & (below < 198)] > 0).all() and (image[below == 0] < 0).all()
    assert not image[(below > 202) | ((below < 98) & (below != 0))].any()


def test_wrong_arguments_and_a_missing_matplotlib_are_explained(monkeypatch):
    for function in (plotting.plot_solution, plotting.plot_value, plotting.plot_convergence):
        with pytest.raises(ipde.ProblemError, match="returns"):
            function(np.ones(3))
    with pytest.raises(ipde.ProblemError, match="not finite"):
        plotting.plot_sparsity([[np.nan]])
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ipde.ProblemError, match="pip install matplotlib"):
        cheapest({"a": 1}, LINE).plot()
