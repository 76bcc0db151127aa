"""The problems that the benchmarks solve."""

import numpy as np

import ipde_sparse as ipde
from ipde_sparse import levy


def square(nodes, dim=2, half_width=1.0):
    return ipde.Grid(*[np.linspace(-half_width, half_width, nodes)] * dim)


def waves(*x):
    """Data whose Hessian changes sign and direction, so that every control is best somewhere."""
    return np.sin(3 * x[0] + 2 * x[-1]) * np.cos(4 * x[-1] - x[len(x) // 2 - 1]) + np.abs(x[0] - 0.2)


def cross_terms(count=4, jumps=None):
    """Uncertain volatility and correlation in the plane."""
    controls = []
    for k in range(count):
        first, second = (0.3, 0.5)[k % 2], (0.5, 0.3)[k % 2] + 0.05 * (k // 4)
        cross = (-0.5, 0.5)[k // 2 % 2] * first * second
        diffusion = np.array([[first**2, cross], [cross, second**2]]) / 2
        controls.append(ipde.Control(diffusion=diffusion, drift=[0.1, -0.05 * k], discount=0.05, jumps=jumps))
    return ipde.Problem(controls, initial=waves, boundary=waves if jumps is None else 0.0)


def common_jumps():
    return cross_terms(8, levy.Merton(0.5, [-0.1, -0.1], cov=[[0.02, 0.01], [0.01, 0.02]]))


def singular_jumps():
    """Two controls with different measures of order 1.5, and no diffusion."""
    measures = levy.CGMY(1, 5, 5, 1.5), levy.CGMY(0.5, 2, 8, 1.5)
    data = lambda x: np.maximum(1 - np.abs(x), 0)
    return ipde.Problem([ipde.Control(jumps=measure, discount=0.05) for measure in measures], initial=data, boundary=0)


def space():
    """Two controls in three dimensions."""
    controls = [ipde.Control(volatility=s, drift=[0.1, 0, -s]) for s in (0.3, 0.5)]
    return ipde.Problem(controls, initial=waves, boundary=waves)


def steering(count):
    """A choice among `count` headings at unit speed, against a running cost."""
    angles = 2 * np.pi * np.arange(count) / count
    controls = [ipde.Control(diffusion=0.05, drift=[np.cos(a), np.sin(a)], source=1) for a in angles]
    return ipde.Problem(controls, initial=waves, boundary=0)


def whirl():
    """Drift dominates, and its paths are closed."""
    controls = [
        ipde.Control(
            diffusion=1e-5, drift=[lambda x, y, s=s: s * y, lambda x, y, s=s: -s * x], discount=0.05, source=waves
        )
        for s in (1.0, 2.0)
    ]
    return ipde.Problem(controls, initial=waves, boundary=0)


def wind():
    """Drift dominates, and crosses the box."""
    controls = [ipde.Control(diffusion=1e-4, drift=drift, source=waves) for drift in ([1, -0.5], [0.3, -1])]
    return ipde.Problem(controls, initial=waves, boundary=0)


def slowest_exit():
    """Stationary, with no discount."""
    controls = [ipde.Control(diffusion=[[1, r], [r, 1]], source=1) for r in (-0.6, 0.6)]
    return ipde.Problem(controls, boundary=0, sense="max")


def fractional(order, dim):
    inside = lambda *x: sum(coordinate**2 for coordinate in x) < 1
    return ipde.Problem(ipde.Control(jumps=levy.FractionalLaplacian(order, dim), source=1), boundary=0, domain=inside)


def first_step(problem, grid, dt):
    """The Bellman equation of the first implicit step, and the data that it starts from."""
    start = problem.initial(*np.meshgrid(*grid.axes, indexing="ij")).ravel()
    return ipde.assemble(problem, grid).step(start, dt), start
