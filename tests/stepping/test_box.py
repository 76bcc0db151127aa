import math

import numpy as np
import pytest
from known_prices import black_scholes

from ipde_sparse import BDF2, Control, Grid, Problem, ProblemError, Regimes, check_box, clustered, converge, gallery

PUT = lambda x: np.maximum(100 - 100 * np.exp(x), 0)
PROBLEM = Problem(Control(volatility=0.3, drift=0.05 - 0.045, discount=0.05), initial=PUT, boundary=PUT)
EXACT = black_scholes(100, 100, 1, 0.05, 0.3)[0]
NARROW, WIDE = Grid(np.linspace(-2, 0.3, 93)), Grid(np.linspace(-2, 2, 161))


def test_the_change_is_the_error_of_truncation_and_names_its_side():
    low, high = check_box(PROBLEM, NARROW, 1, 20, at=(0,), stepping=BDF2()).sides
    refined = converge(PROBLEM, NARROW, 1, 20, at=(0,), sides=(), stepping=BDF2())
    assert (low.end, high.end, high.edge, high.moved_to) == ("low", "high", 0.3, pytest.approx(1.45))
    assert high.change == pytest.approx(EXACT - refined.value, rel=0.02)
    assert abs(low.change) < 1e-6 < refined.error < high.change


def test_a_stationary_change_is_exact():
    exit_time = Problem(Control(diffusion=1, source=1), boundary=0)
    check = check_box(exit_time, Grid(np.linspace(-1, 1, 21)), at=(0,), widen=1)
    assert [side.change for side in check.sides] == pytest.approx([1, 1])  # (x + 1)(3 - x)/2 against (1 - x²)/2
    assert (check.value, check.change) == pytest.approx((0.5, 2))
    assert "axis 0, high side, from 1 to 3: +1.0e+00" in str(check)


def test_a_graded_box_that_is_wide_enough_passes():
    assert check_box(PROBLEM, Grid(clustered(-2.5, 2.5, 81, around=0, width=0.2)), 1, 20, at=(0,)).change < 1e-6


@pytest.mark.parametrize(
    ("sides", "expected"),
    [
        (None, ["0 low", "0 high", "2 low", "2 high"]),
        (2, ["2 low", "2 high"]),
        ((0, "high"), ["0 high"]),
        ([(2, "low"), 0, 0], ["0 low", "0 high", "2 low"]),
        ((), []),
    ],
)
def test_sides_can_be_chosen_and_periodic_axes_have_none(sides, expected):
    grid = Grid(*[np.arange(4.0)] * 3, periodic=[False, True, False])
    check = check_box(Problem(Control(diffusion=1, source=1), boundary=0), grid, at=(1, 1, 1), sides=sides)
    assert [f"{side.axis} {side.end}" for side in check.sides] == expected


@pytest.mark.parametrize("options", [{"sides": [1]}, {"sides": "left"}, {"sides": [(0, "top")]}, {"widen": 0}])
def test_bad_options_are_refused(options):
    with pytest.raises(ProblemError, match=r"not a side|positive share"):
        check_box(PROBLEM, WIDE, 1, 5, at=(0,), **options)


def tabulated(x):
    if x.min() < 0:
        raise KeyError("no data")
    return x


@pytest.mark.parametrize("diffusion", [lambda x: x, np.sqrt, tabulated])
def test_a_side_beyond_which_the_problem_is_undefined_is_no_alarm(diffusion):
    problem = Problem(Control(diffusion=diffusion), initial=lambda x: x, boundary=lambda x: x)
    result = converge(problem, Grid(np.linspace(0, 4, 11)), 1, 4, at=(1,))
    assert result.box.sides[0].change is None and "not tried" in str(result.box)
    assert result.converged and "box" not in str(result).lower()


def test_regimes_have_a_change_each():
    problems = [Problem(Control(diffusion=a, source=1), boundary=0) for a in (1, 2)]
    check = check_box(Regimes(problems, rates=np.zeros((2, 2))), Grid(np.linspace(-1, 1, 21)), at=(0,), widen=1)
    assert check.sides[1].change == pytest.approx([1, 0.5])


def test_converge_says_when_truncation_limits_the_answer():
    narrow, wide = (converge(PROBLEM, grid, 1, 10, at=(0,), stepping=BDF2()) for grid in (NARROW, WIDE))
    assert "truncation limits" in str(narrow) and "high side" in str(narrow) and "low side" not in str(narrow)
    assert wide.notes == () and abs(wide.value - EXACT) <= wide.error


def test_named_sides_count_in_the_error():
    result = converge(PROBLEM, NARROW, 1, 10, at=(0,), sides=[0], tol=1e-2, stepping=BDF2())
    assert 1e-2 < abs(result.value - EXACT) <= result.error
    assert not result.converged and "was not reached: widen the box" in str(result)


def test_long_coarse_steps_raise_no_false_alarm():
    heat, grid = Problem(Control(diffusion=1), initial=1, boundary=0), Grid(np.linspace(-7, 7, 141))
    result = converge(heat, grid, 1, 2, at=(0,), levels=6)
    assert check_box(heat, grid, 1, 2, at=(0,)).change > 10 * result.box.change
    assert result.box.change == pytest.approx(2 * math.erfc(3.5), abs=2e-5)


def test_a_barrier_spoils_neither_the_value_nor_the_error():
    example = gallery.get("barrier-call")
    told, untold = example.converge(tol=1e-3), example.converge(tol=1e-3, sides=None)
    assert told.converged and "box" not in str(told)
    assert untold.converged and abs(untold.value - example.reference) <= untold.error
    assert "as a barrier is" in str(untold)


def test_each_point_counts_its_own_share_of_the_truncation():
    result = converge(PROBLEM, NARROW, 1, 10, at=[-1.3, 0], sides=[(0, "high")], stepping=BDF2())
    assert result.error[0] < 1e-2 < abs(result.value[1] - EXACT) <= result.error[1]
    assert check_box(PROBLEM, NARROW, 1, 10, at=[-1.3, 0]).sides[1].change.shape == (2,)


@pytest.mark.filterwarnings("error")
def test_digits_lost_in_a_wider_box_raise_no_warning():
    call = lambda x: np.maximum(100 * np.exp(x) - 100, 0)
    problem = Problem(PROBLEM.controls, initial=call, boundary=call)
    assert check_box(problem, Grid(np.linspace(-8, 8, 81)), 1, 5, at=0, widen=2).sides[1].change is not None
