"""Ten times the nodes, where a free boundary has far to go."""

import numpy as np
from measure import fastest, seconds

import ipde_sparse as ipde


def long_step(nodes, dim):
    """One step of a year for an American put, on one asset or on the mean of two, from the payoff."""
    put = lambda *x: np.maximum(1 - sum(map(np.exp, x)) / dim, 0)
    stock = ipde.Control(volatility=0.3, drift=[0.005] * dim, discount=0.05)
    problem = ipde.Problem(stock, initial=put, boundary=put, lower_obstacle=put)
    return ipde.solve(problem, ipde.Grid(*[np.linspace(-2, 2, nodes)] * dim), 1, 1)


def cash_management(nodes):
    cost = lambda x, y: np.where(y > x, 0.5 + 0.2 * (y - x), 0.3 + 0.1 * (x - y))
    cash = ipde.Control(volatility=0.6, drift=-0.2, source=lambda x: x**2, discount=0.1)
    transfer = ipde.Impulse(lambda x, y: y, cost, choose={"y": (-2, 2)})
    return ipde.solve_stationary(ipde.Problem(cash, interventions=transfer), ipde.Grid(np.linspace(-2, 2, nodes)))


def rows():
    for work, sizes, solve in (
        ("One long step with a free boundary: 6,554 to 65,537", (6554, 65537), lambda n: long_step(n, 1)),
        ("The same in 2-D: 162² to 513²", (162, 513), lambda n: long_step(n, 2)),
        ("Cash management by impulses: 2,001 to 20,001", (2001, 20001), cash_management),
    ):
        solve(sizes[0])  # compiles
        (few, small), (many, large) = (fastest(lambda n=n, solve=solve: solve(n)) for n in sizes)
        policies = f"{few.stats.policy_iterations} to {many.stats.policy_iterations}"
        yield work, f"{seconds(small)} to {seconds(large)}", f"{large / small:.1f}×", policies
