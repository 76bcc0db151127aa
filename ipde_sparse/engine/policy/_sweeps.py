"""Gauss-Seidel sweeps of the whole Bellman equation, for policies that change along the paths of a drift.

With little diffusion, a better choice at one node shows only at the next node upstream, so policy iteration moves
along a path one node at a time. A sweep in the right direction goes the whole way at once. It only improves the guess.
"""

import numpy as np

from ..._types import Floats, Ints
from ...parallel import kernel
from ..operators import Links, Products
from ._equation import OPPOSE, Greedy

_SWEEPS = 20  # the most in each direction


def swept(greedy: Greedy, values: Floats) -> Floats:
    partition = greedy.equation.partition
    offers, products = [rows for rows in greedy.offers if rows.role != OPPOSE], Products(values, partition)
    opposing = greedy.offers[-1].rhs if len(offers) < len(greedy.offers) else np.zeros(0)
    # Each row as u = own + share·Σ w·u, with its convolutions held at the present values.
    own, share = np.empty((2, len(offers), products.here.size))
    for k, rows in enumerate(offers):
        made = rows.generator
        diagonal = rows.shift + rows.scale * made.outflow
        spread = (
            (made.outflow - made.loss - made.links.totals()) * products.here - products.differences(made.terms)
            if made.terms
            else 0.0
        )
        inverse = np.divide(
            1, diagonal, out=np.full(diagonal.size, np.nan), where=(diagonal > 0) & np.isfinite(rows.rhs)
        )
        own[k], share[k] = (rows.rhs + rows.scale * spread) * inverse, rows.scale * inverse
    links, values = Links.stacked([rows.generator.links for rows in offers], 0, partition.size), values.copy()
    _sweep(links, own, share, opposing, greedy.equation.sign, partition.indices, values)
    return partition.gather(partition.local(values))


@kernel
def _sweep(links: Links, own: Floats, share: Floats, opposing: Floats, sign: float, rows: Ints, values: Floats) -> None:
    (choices, count), (pointers, columns, weights) = own.shape, links
    changes = np.zeros(_SWEEPS)
    for sweep in range(2 * _SWEEPS):
        if sweep % 2 == 0 and sweep >= 4 and not (opposing.size and changes[sweep // 2 - 1] > 1e-6 * changes[0]):
            break  # without an opponent, the next policy does the rest
        for place in range(count):
            i, best = count - 1 - place if sweep % 2 else place, np.inf
            for k in range(choices):
                total = 0.0
                for p in range(pointers[k * count + i], pointers[k * count + i + 1]):
                    total += weights[p] * values[columns[p]]
                value = sign * (own[k, i] + share[k, i] * total)
                best = value if value < best else best  # a closed row gives NaN
            if opposing.size and np.isfinite(opposing[i]):
                best = max(best, sign * opposing[i])
            if best < np.inf:
                changes[sweep // 2] += abs(values[rows[i]] - sign * best)
                values[rows[i]] = sign * best
