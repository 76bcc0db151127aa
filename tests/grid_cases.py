"""Random problems, and ways to measure an assembled operator, for the tests of assembly and stepping."""

import numpy as np

from ipde_sparse import Control, Grid, Jumps, Problem, assemble, clustered, levy


def applied(problem, grid, values, **options):
    """(L + J - c) u + f for the first control, with what jumps bring in from outside."""
    bellman = assemble(problem, grid, **options).step(values, 1.0)
    return (bellman.rhs[0] - bellman.matrices[0] @ values.ravel()).reshape(grid.shape)


def order_of(counts, errors):
    return -np.polyfit(np.log(counts), np.log(errors), 1)[0]


def mesh(grid):
    return np.meshgrid(*grid.axes, indexing="ij")


def circle(count):
    return np.linspace(0, 2 * np.pi, count, endpoint=False)


def pick(random, options):
    return options[random.integers(len(options))]


LINE_MEASURES = [
    *(levy.CGMY(0.5, 3, 6, Y) for Y in (-0.5, 0, 0.5, 1, 1.5)),
    levy.CGMY(0.01, 8, 2, 1.99),
    levy.Merton(2, -0.3, 0.2),
    levy.Kou(1.5, 0.3, 8, 3),
    levy.VarianceGamma(0.2, 0.3, -0.1),
    levy.NIG(6, -2, 0.4),
    levy.FractionalLaplacian(0.3),
    levy.FractionalLaplacian(1.7),
    levy.Atoms([0.3, -0.04, 7.0], [1, 2, 0.5]),
    levy.Density(lambda z: z**-2.2, support=(0, 0.7)),
]
PLANE_MEASURES = [
    levy.Merton(1, [0.1, -0.2], cov=[[0.04, 0.03], [0.03, 0.09]]),
    levy.FractionalLaplacian(1.3, dim=2),
    levy.Atoms([[0.3, -0.5], [-4.0, 0.1]], [1, 2]),
]


def random_grid(random, dim):
    axes, periodic = [], []
    for _ in range(dim):
        count = int(random.integers(2, (40, 11, 6, 5)[dim - 1]))
        kind = pick(random, ["uniform", "uniform", "periodic", "graded", "rough"])
        low, high = -random.uniform(0.2, 2), random.uniform(0.2, 2)
        line = np.linspace(low, high, count)
        if kind == "graded" and count > 2:
            line = clustered(low, high, count, around=0, width=random.uniform(0.05, 1))
        elif kind == "rough":
            line[1:-1] += random.uniform(-0.45, 0.45, count - 2) * (line[1] - line[0])
        axes.append(line)
        periodic.append(kind == "periodic")
    return Grid(*axes, periodic=periodic)


def random_field(random, dim, low, high, timed=False):
    """A coefficient with values in [low, high]."""
    waves, phase = random.normal(size=dim) * 2, random.uniform(0, 6)
    field = lambda t, *x: low + (high - low) * np.sin(phase + 3 * t + sum(map(np.multiply, waves, x))) ** 2
    return pick(random, [random.uniform(low, high), lambda *x: field(0, *x)] + [field] * timed)


def random_jumps(random, dim, timed):
    rate, slopes = random_field(random, dim, 0, 2, timed), random.normal(size=dim)
    kind = pick(random, ["axis", "axis", "line", "state", "plane" if dim == 2 else "axis"])
    if kind == "plane":
        return Jumps(pick(random, PLANE_MEASURES), rate=rate)
    measure = pick(random, LINE_MEASURES)
    if kind == "axis":
        return Jumps(measure, rate=rate, axis=int(random.integers(dim)))
    scale = (lambda x: 1) if kind == "line" else (lambda x: np.maximum(np.sin(3 * x), -0.3))
    return Jumps(measure, rate=rate, size=lambda *xz: [slope * scale(xz[0]) * xz[-1] for slope in slopes])


def random_control(random, dim, timed=False, least_discount=0):
    columns = int(random.integers(1, dim + 2))
    volatility = [[random_field(random, dim, -1, 1, timed) for _ in range(columns)] for _ in range(dim)]
    return Control(
        volatility=pick(random, [volatility, volatility, random_field(random, dim, 0, 1), 0]),
        drift=[random_field(random, dim, -3, 3, timed) for _ in range(dim)],
        discount=random_field(random, dim, least_discount, 1, timed),
        source=random_field(random, dim, -1, 1, timed),
        jumps=[random_jumps(random, dim, timed) for _ in range(random.integers(3))],
    )


def random_problem(random, dim, value=0.5, timed=False, least_discount=0, **fields):
    """Sources are within ±1 and discounts at most 1; `value` is the boundary value, where there is one."""
    sides = [[pick(random, [value, "reflecting"]) for _ in range(2)] for _ in range(dim)]
    boundary, domain = pick(random, [(sides, None), ("reflecting", None), (value, lambda *x: np.sin(3 * sum(x)) < 0.7)])
    controls = [random_control(random, dim, timed, least_discount) for _ in range(random.integers(1, 4))]
    return Problem(controls, boundary=boundary, domain=domain, sense=pick(random, ["min", "max"]), **fields)
