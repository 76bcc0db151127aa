"""Each mistake gets an error that says what is wrong, where, and what to change."""

import math
import tracemalloc

import numpy as np
import pytest

from ipde_sparse import (
    BDF2,
    Control,
    Grid,
    Jumps,
    Problem,
    ProblemError,
    Regimes,
    SizeError,
    Theta,
    assemble,
    clustered,
    levy,
    solve,
    solve_stationary,
)

X = np.linspace(0, 1, 11)
LINE, PLANE, CUBE = Grid(X), Grid(X, X), Grid(X, X, X)
HEAT = Problem(Control(diffusion=1), initial=0)
MERTON, CGMY, HEAVY = levy.Merton(1, 0, 0.2), levy.CGMY(1, 5, 5, 1.5), levy.FractionalLaplacian(0.5)
spoilt = lambda value: lambda x: np.where(x == 0.5, value, 1.0)

CONTROLS = [
    (LINE, {"diffusion": spoilt(np.nan)}, r"is nan at node 5 \(x = 0.5\); it must be finite"),
    (LINE, {"diffusion": spoilt(-1)}, r"is -1 at node 5 .*must be ≥ 0"),
    (LINE, {"diffusion": -1}, r"must be ≥ 0"),
    (LINE, {"drift": spoilt(np.inf)(X)}, r"inf at node 5"),
    (LINE, {"source": lambda t, x: np.sqrt(0.6 - t)}, r"nan, t = 1; it must be finite"),
    (LINE, {"discount": np.ones(10)}, r"shape \(10,\) where a number or shape \(11,\)"),
    (LINE, {"drift": [1, 2, 3]}, r"shape \(3,\)"),
    (LINE, {"volatility": np.ones(10)}, r"grid's shape \(11,\)"),
    (LINE, {"source": lambda x: x[:-1]}, r"shape \(10,\)"),
    (LINE, {"source": lambda x: None}, r"not real numbers"),
    (LINE, {"source": 1j}, r"not real numbers"),
    (LINE, {"drift": "1"}, r"not real numbers"),
    (LINE, {"source": lambda x, y: x}, r"Write `lambda x:`, or `lambda t, x:`"),
    (LINE, {"source": lambda x, t: x}, r"`lambda t, x:`"),
    (LINE, {"source": lambda t: t}, r"`lambda t, x:`"),
    (LINE, {"source": math.exp}, r"must be vectorised"),
    (LINE, {"source": lambda x: max(x, 0)}, r"np\.maximum"),
    (PLANE, {"source": np.cos}, r"`lambda x, y:`"),
    (PLANE, {"source": np.ones(11)}, r"shape \(11, 11\)"),
    (PLANE, {"drift": 1}, r"list of 2 coefficients"),
    (PLANE, {"drift": [1, 2, 3]}, r"list of 2 coefficients"),
    (PLANE, {"diffusion": [1, 2]}, r"2×2"),
    (PLANE, {"volatility": [[1, 2], [3]]}, r"2×P"),
    (PLANE, {"diffusion": [[1, 0.5], [0.4, 1]]}, r"not symmetric at node 0"),
    (PLANE, {"diffusion": [[1, lambda x, y: 1.05 * x], [lambda x, y: 1.05 * x, 1]]}, r"semidefinite at node 110"),
    (CUBE, {"diffusion": 1.9 * np.eye(3) - 0.9}, r"not positive semidefinite at node 0"),
    (LINE, {"jumps": Jumps(MERTON, rate=spoilt(-2))}, r"is -2 at node 5"),
    (LINE, {"jumps": Jumps(MERTON, size=lambda z: z)}, r"`lambda x, z:`"),
    (LINE, {"jumps": Jumps(MERTON, size=lambda x, z: z / (x - 0.5))}, r"inf at x = 0.5, z = "),
    (LINE, {"jumps": Jumps(MERTON, size=lambda x, z: (z, z))}, r"2 components at x = 0"),
    (PLANE, {"jumps": Jumps(MERTON, size=lambda x, y, z: z)}, r"1 components at x = \(0, 0\).*2 are needed"),
    (PLANE, {"jumps": MERTON}, r"axis=\.\.\."),
    (PLANE, {"jumps": Jumps(MERTON, axis=2)}, r"axes are 0 to 1"),
    (LINE, {"jumps": Jumps(CGMY, size=lambda x, z: x * np.exp(z))}, r"must vanish with z"),
    (LINE, {"jumps": Jumps(CGMY, size=lambda x, z: np.sqrt(np.abs(z)))}, r"must vanish with z"),
    (LINE, {"jumps": Jumps(HEAVY, size=lambda x, z: x * z, compensate="all")}, r"no mean. Use compensate='small'"),
    (LINE, {"jumps": Jumps(levy.Kou(1, 0.5, 0.9, 2), size=lambda x, z: np.expm1(z), compensate="all")}, r"no mean"),
    (LINE, {"discount": spoilt(-4)}, r"at node 5 .*shorter than 0.25"),
]


@pytest.mark.parametrize("grid, fields, message", CONTROLS)
def test_a_bad_coefficient_names_its_control(grid, fields, message):
    with pytest.raises(ProblemError, match=rf"control 1 \('bad'\).*{message}"):
        solve(Problem([Control(), Control(**fields, name="bad")], initial=0), grid, 1, 2)


@pytest.mark.parametrize(
    "fields, message",
    [
        ({"initial": None}, r"no initial values"),
        ({"initial": spoilt(np.nan)}, r"initial value is nan at node 5"),
        ({"boundary": "absorbing"}, r"'absorbing' is unknown.*'reflecting'"),
        ({"boundary": "periodic"}, r"Grid\(x, periodic=True\)"),
        ({"boundary": [0, 1, 2]}, r"3 entries for 1 axes"),
        ({"boundary": X}, r"cannot be an array"),
        ({"boundary": np.log}, r"boundary value is -inf at x = 0"),
        ({"domain": lambda x: x < 0.5}, r"needs one boundary value"),
        ({"domain": lambda x: x, "boundary": 0}, r"domain is 0.1 at node 1.*true or false"),
        ({"lower_obstacle": spoilt(3), "upper_obstacle": 2}, r"node 5"),
        ({"lower_obstacle": lambda t, x: t, "upper_obstacle": 0.7}, r"t = 1"),
        ({"lower_obstacle": spoilt(np.nan)}, r"lower obstacle is nan at node 5"),
        ({"lower_obstacle": np.inf}, r"node 0"),
        ({"sense": "sup"}, r"'min' or 'max'"),
    ],
)
def test_bad_data(fields, message):
    with pytest.raises(ProblemError, match=message):
        solve(Problem(Control(diffusion=1), **{"initial": 0, **fields}), LINE, 1, 2)


@pytest.mark.parametrize(
    "mistake, message",
    [
        (lambda: Grid(), r"at least one axis"),
        (lambda: Grid([0, 2, 1]), r"node 2 is 1 after 2. Sort"),
        (lambda: Grid(X, [0, 1, 1]), r"axis 1 must be strictly increasing"),
        (lambda: Grid([0, np.nan, 1]), r"Node 1 of axis 0 is nan"),
        (lambda: Grid([X, X]), r"Grid\(x, y\)"),
        (lambda: Grid([0]), r"at least 2"),
        (lambda: Grid(X**2, periodic=True), r"not evenly spaced"),
        (lambda: Grid(X, periodic=[True, False]), r"for each axis"),
        (lambda: clustered(0, 1, 10, around=2, width=1), r"low ≤ around ≤ high"),
        (lambda: Problem([]), r"no controls"),
        (lambda: Problem([Control(), 3]), r"controls\[1\] is int"),
        (lambda: Control(diffusion=1, volatility=1), r"give one"),
        (lambda: Control(jumps=np.exp), r"levy\.Density"),
        (lambda: Jumps(MERTON, size=2), r"must be a function"),
        (lambda: Jumps(MERTON, compensate=True), r"'small', 'all' or 'none'"),
        (lambda: Jumps(CGMY, compensate="none"), r"diverges"),
        (lambda: Jumps(HEAVY, compensate="all"), r"no mean"),
        (lambda: assemble(Problem(Control(jumps=levy.Density(lambda z: z / np.cosh(z)))), LINE), r"negative at z = -"),
        (lambda: assemble(Problem(Control(jumps=levy.Density(lambda z: abs(z) ** -3.5))), LINE), r"not a Lévy measure"),
        (lambda: Regimes([HEAT, HEAT], switching_cost=0), r"must be positive"),
        (lambda: Regimes([HEAT, HEAT], switching_cost=[[0, 1], [-1, 0]]), r"switching_cost\[1, 0\] is -1"),
        (lambda: Regimes([HEAT, HEAT], switching_cost=[1, 1]), r"2×2"),
        (lambda: Regimes([HEAT, HEAT], rates=[[1, -1], [1, -1]]), r"rates\[0, 1\] is -1"),
        (lambda: Regimes([HEAT, HEAT], rates=[[-1, 1], [2, -1]]), r"set rates\[1, 1\] to -2"),
        (lambda: Regimes([HEAT, Problem(Control(), sense="max")]), r"same sense"),
        (
            lambda: solve(Regimes([HEAT, Problem(Control(drift=np.nan), initial=0)]), LINE, 1, 1),
            r"control 0 in regime 1",
        ),
        (lambda: Theta(local=2), r"from 0 \(explicit\) to 1"),
        (lambda: solve(HEAT, X, 1, 1), r"give a Grid"),
        (lambda: solve(Control(), LINE, 1, 1), r"give a Problem"),
        (lambda: solve(HEAT, LINE, -1, 1), r"horizon is -1"),
        (lambda: solve(HEAT, LINE, 1, 0), r"positive integer"),
        (lambda: solve(HEAT, LINE, 1, 0.1), r"positive integer"),
        (lambda: solve(HEAT, LINE, 1, [0, 0.5]), r"must run from 0 to 1"),
        (lambda: solve(HEAT, LINE, 1, [0, 0.6, 0.4, 1]), r"0.4 follows 0.6"),
        (lambda: solve(HEAT, LINE, 1, 1, save_at=[2]), r"from 0 to the horizon"),
        (lambda: solve(HEAT, LINE, 1, 1, order=3), r"order is 3"),
        (lambda: solve(HEAT, LINE, 1, 1, stepping=BDF2), r"BDF2\(\)"),
        (lambda: solve_stationary(Problem(Control(source=lambda t, x: t)), LINE), r"has no time"),
        (lambda: solve_stationary(Problem(Control(discount=-1)), LINE), r"control 0 at node 0 .*negative"),
        (lambda: assemble(HEAT, LINE).step(np.zeros(10), 1), r"previous"),
        (lambda: assemble(HEAT, LINE).step(X, 0), r"dt is 0"),
    ],
)
def test_other_mistakes(mistake, message):
    with pytest.raises(ProblemError, match=message):
        mistake()


def line(count):
    return np.linspace(0, 1, count)


@pytest.mark.parametrize(
    "job",
    [
        lambda: solve(HEAT, Grid(*[line(100_000)] * 4), 1, 1),
        lambda: solve(HEAT, LINE, 1, 10**12),
        lambda: solve(HEAT, Grid(line(100_000)), 1, 1000, save_at=line(1001)),
        lambda: assemble(Problem(Control(jumps=HEAVY), boundary=0), Grid(line(20_000))).jumps[0].tocsr(),
        lambda: assemble(Problem(Control(jumps=Jumps(HEAVY, size=lambda x, z: (1 + x) * z))), Grid(line(50_000))),
    ],
)
def test_a_job_beyond_memory_is_refused_before_it_allocates(monkeypatch, job):
    monkeypatch.setenv("IPDE_MEMORY_GB", "0.5")
    assemble(Problem(Control(jumps=Jumps(MERTON, size=np.multiply))), LINE)  # loads the compiled loops
    tracemalloc.start()
    try:
        with pytest.raises(SizeError, match=r"would need about .* GB"):
            job()
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()
