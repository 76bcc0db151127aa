import sys
import tracemalloc
from dataclasses import replace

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


def with_choices(*axes):
    """Two regimes that spend x and 2x, order up to 0.5 below x = -0.5, and pay out above x = 0.8."""
    base = switching(*axes)
    x = np.broadcast_to(np.meshgrid(*axes, indexing="ij")[0], base.values.shape)
    chosen = {"c": np.stack([x[0], 2 * x[1]]), "level": np.where(x < -0.5, 0.5, np.nan), "unused": np.nan * x}
    made = np.select([x < -0.5, x > 0.8], [0, 1], -1)
    switch = np.where(made < 0, base.switch, -1)
    return replace(base, chosen=chosen, intervention=made, switch=switch, _intervention_names=("order", None))


def test_a_line_shows_each_variable_and_each_intervention():
    solution = with_choices(LINE)
    _, spending, level, strip = solution.plot().axes
    assert (spending.get_ylabel(), level.get_ylabel()) == ("c", "level")
    np.testing.assert_allclose([line.get_ydata() for line in spending.lines[:2]], [LINE, 2 * LINE])
    names = ["order", "continue", "switch to regime 1", "intervention 1"]
    assert read_off(strip, (-0.8, 0), (0, 0), (0.65, 0), (0.95, 1)) == names
    alone = plotting.plot_policy(solution, variable="c", regime=1).axes[0]
    np.testing.assert_allclose(alone.lines[0].get_ydata(), 2 * LINE)
    with pytest.raises(ipde.ProblemError, match="'c', 'level'"):
        plotting.plot_policy(solution, variable="d")


def test_a_map_shows_each_variable_and_each_intervention():
    panels = with_choices(LINE, np.linspace(0, 1, 5)).plot().axes[:8]
    kinds = ("Value", "Chosen c", "Chosen level", "Policy")
    assert [ax.get_title() for ax in panels] == [f"{kind}, regime {i}" for i in (0, 1) for kind in kinds]
    np.testing.assert_allclose(panels[5].collections[0].get_array()[3], 2 * LINE)
    assert read_off(panels[3], (-0.8, 0.5), (0.95, 0.5)) == ["order", "intervention 1"]


def test_the_policy_of_a_single_control_is_its_variable():
    solution = replace(cheapest({"only": 1}, LINE), chosen={"share": LINE})
    assert plotting.plot_policy(solution).axes[0].get_title() == "Chosen share"


def test_an_atom_does_not_flatten_a_density():
    x = np.linspace(0, 1, 101)
    density = np.stack([np.r_[60, 1 - x[1:]], x / 2])
    ax = plotting.draw_distribution([x], density, density / 200, None, labels=["wealth"]).axes[0]
    assert 1 < ax.get_ylim()[1] < 1.5 and [text.get_text() for text in ax.texts] == ["mass 0.3"]
    assert plotting.draw_distribution([x], density[1], density[1], 2).axes[0].get_ylim()[1] >= 0.5
    plane = np.outer(density[0], np.ones(101))
    assert 1 < plotting.draw_distribution([x, x], plane, plane, None).axes[0].collections[0].norm.vmax < 1.5


def test_many_points_are_drawn_along_the_axis_on_which_they_differ():
    waves, x = Problem(Control(diffusion=1, discount=1, source=np.cos)), np.linspace(0, 3, 7)
    ax = ipde.converge(waves, Grid(np.arange(16) * np.pi / 8, periodic=True), at=x).plot().axes[0]
    np.testing.assert_allclose(ax.lines[0].get_data(), [x, np.cos(x) / 2], atol=1e-4)


def test_a_control_named_zero_keeps_its_name():
    controls = [ipde.Control(drift=way, source=1, name=name) for way, name in ((1, 7), (-1, 0))]
    solution = ipde.solve_stationary(ipde.Problem(controls, boundary=0), ipde.Grid(np.linspace(-1, 1, 10)))
    assert [text.get_text() for text in plotting.plot_policy(solution).axes[0].get_legend().get_texts()] == ["7", "0"]
