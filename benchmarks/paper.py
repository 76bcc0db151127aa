"""Set the claims of Biswas, Jakobsen and Karlsen beside measurements; prints the tables of docs/paper.md.

    python benchmarks/paper.py [consistency] [rates] [switching] [printed]

Exact values come from closed forms and SciPy's quadrature, never from the library. The exit status is 1 if a
measurement contradicts a claim that the library relies on.
"""

import argparse
import sys
from typing import NamedTuple

import numpy as np
from scipy import integrate, special

import ipde_sparse as ipde
from ipde_sparse import levy

G, M = 3.0, 5.0  # unequal tempering, so that symmetry cancels no error term
SLACK = 0.15  # by which an order fitted on a few grids may miss its limit


def table(title, header, rows):
    print(f"\n## {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def circle(count, dim=1):
    return ipde.Grid(*[np.linspace(0, 2 * np.pi, count, endpoint=False)] * dim, periodic=True)


def cgmy_symbol(w, Y, G=G, M=M, compensated=True):
    """∫ (e^(iwz) - 1 - iwz) ν(dz) with C = 1, or the same without iwz."""
    bare = (M - 1j * w) ** Y - M**Y + (G + 1j * w) ** Y - G**Y
    return special.gamma(-Y) * (bare + compensated * 1j * w * Y * (M ** (Y - 1) - G ** (Y - 1)))


def radial_symbol(w, gamma):
    """The symbol, at frequencies of length w, of the density e^(-3|z|) |z|^(-2-γ) in the plane."""

    def one(length):
        bessel = lambda r: (special.j0(length * r) - 1) / r**2 if r > 1e-4 else -(length**2) / 4
        return integrate.quad(lambda r: bessel(r) * np.exp(-3 * r), 0, 15, weight="alg", wvar=(1 - gamma, 0))[0]

    lengths, inverse = np.unique(w, return_inverse=True)
    return 2 * np.pi * np.array([one(length) for length in lengths])[inverse].reshape(np.shape(w))


class Case(NamedTuple):
    """A jump term, and its exact symbol as a function of the factor s in η = s·z."""

    section: str
    label: str
    measure: levy.Measure
    symbol: object
    compensate: str
    claim: int = 1


def cases():
    normal = lambda w: np.exp(-0.3j * w - 0.08 * w**2) - 1
    yield Case("5.1", "Merton", levy.Merton(1, -0.3, 0.4), normal, "none", claim=2)
    plane = levy.Merton(1, [-0.3, 0.0], cov=[[0.16, 0.04], [0.04, 0.09]])
    yield Case("5.1", "Merton, M = 2", plane, lambda s: np.exp(-0.3j * s - 0.165 * s**2) - 1, "none", claim=2)
    for section, gammas in (("5.2", (0.5, 0.6)), ("5.3", (1.2, 1.5, 1.9, 1.5))):
        *on_line, gamma = gammas
        for Y in on_line:
            symbol = lambda s, Y=Y: cgmy_symbol(s, Y, compensated=Y > 1)
            yield Case(f"{section}.1", f"CGMY, γ = {Y}", levy.CGMY(1, G, M, Y), symbol, "all" if Y > 1 else "none")
        density = lambda a, b, gamma=gamma: np.exp(-3 * np.hypot(a, b)) * np.hypot(a, b) ** (-2 - gamma)
        symbol = lambda s, gamma=gamma: radial_symbol(np.sqrt(2) * s, gamma)
        measure = levy.Density(density, dim=2, singularity=gamma)
        yield Case(f"{section}.2", f"radial, M = 2, γ = {gamma}", measure, symbol, "all")


def truncation(case, varying, count, order):
    """The largest error of L_h + J_h on sin(x), or sin(x + y), and whether every weight is non-negative."""
    dim = case.measure.dim
    grid = circle(count, dim)
    coordinates = np.meshgrid(*grid.axes, indexing="ij")
    factor = (lambda x: 0.6 + 0.3 * np.cos(x)) if varying else np.ones_like
    sizes = {1: lambda x, z: factor(x) * z, 2: lambda x, y, a, b: (factor(x) * a, factor(x) * b)}
    jumps = ipde.Jumps(case.measure, size=sizes[dim] if varying else None, compensate=case.compensate)
    # Rows outside the domain are not built, so a sample of 16 nodes brings fine grids within reach.
    rows = np.ones(grid.shape, dtype=bool)
    if varying:
        rows[:] = False
        rows[tuple(np.outer([1, 2][:dim], np.arange(16)) % 16 * (count // 16))] = True
    problem = ipde.Problem(ipde.Control(jumps=jumps), **({"domain": rows, "boundary": 0} if varying else {}))
    system = ipde.assemble(problem, grid, order=order)
    wave = np.exp(1j * sum(coordinates)).ravel()
    exact = (case.symbol(factor(coordinates[0])).ravel() * wave).imag
    error = np.abs(system.local[0] @ wave.imag + system.jumps[0] @ wave.imag - exact)[rows.ravel()].max()
    return error, ipde.check_m_matrix(system.step(np.zeros(grid.size), 1.0).matrices[0]).ok


def consistency():
    rows, holds = [], True
    for varying in (False, True):
        for case in cases():
            flat = case.measure.dim == 1
            counts = np.array((4096, 8192, 16384) if flat else (256, 384, 512) if varying else (64, 128, 256))
            cells, monotone, first = [], True, None
            for order in (1, 2):
                coarsest = truncation(case, varying, counts[0], order)
                if first and np.allclose(
                    coarsest, first, rtol=1e-6, atol=0
                ):  # with no drift to upwind, the two orders can be one scheme
                    cells.append("same")
                    break
                first, finer = coarsest, [truncation(case, varying, count, order) for count in counts[1:]]
                errors, signs = zip(coarsest, *finer, strict=True)
                observed, monotone = slope(1 / counts, errors), monotone and all(signs)
                cells.append(f"{observed:.2f} ({errors[-1]:.0e})")
                holds &= monotone and observed >= case.claim - SLACK
            # Remark a of section 5 claims second order for 5.3 with η = z.
            claim = "2 (remark a)" if case.section.startswith("5.3") and not varying else case.claim
            size = "s(x)·z" if varying else "z"
            rows.append([case.section, case.label, size, claim, *cells, "yes" if monotone else "NO"])
    table("Consistency", ["Section", "Measure", "η", "Claimed order", "`order=1`", "`order=2`", "Monotone"], rows)
    return holds


def ridge(x):
    """Piecewise linear and periodic, with a kink of each sign between slopes of one sign."""
    return np.interp(x, np.pi * np.array([0, 0.5, 1, 1.5]), [0, 1.5, 1.75, 1.5], period=2 * np.pi)


def lipschitz_solution(t, x, y, Y):
    """Of u_t = min over b in {1/2, 1} of b·u_x, plus jumps along y: a Hopf-Lax formula times a Fourier series."""
    bottom_in_reach = np.floor((x + t) / (2 * np.pi)) > np.floor((x + t / 2) / (2 * np.pi))
    along_x = np.where(bottom_in_reach, 0, np.minimum(ridge(x + t / 2), ridge(x + t)))
    k = np.arange(1, 4000)
    modes = np.exp(t * cgmy_symbol(2 * k, Y, compensated=Y > 1)) / (4 * k**2 - 1)
    along_y = 1 + 2 / np.pi - 4 / np.pi * (np.exp(2j * np.outer(y, k)) @ modes).real
    return np.outer(along_x, along_y)


def rates():
    rows, holds, counts = [], True, np.array([32, 64, 128, 256])
    claims = 1 / 4, 1 / 10  # with Δt = Δx, for every γ
    for Y in (0.5, 1.5):
        jumps = ipde.Jumps(levy.CGMY(1, G, M, Y), axis=1, compensate="all" if Y > 1 else "none")
        controls = [ipde.Control(drift=[b, 0], jumps=jumps) for b in (0.5, 1.0)]
        problem = ipde.Problem(controls, initial=lambda x, y: ridge(x) * (1 + abs(np.sin(y))))
        sides = []
        for count in counts:
            grid, times = circle(count, 2), np.linspace(0, np.pi / 2, count // 4 + 1)
            solution = ipde.solve(problem, grid, times[-1], times, order=1, tol=1e-6, save_at=times, progress=False)
            gaps = np.array([lipschitz_solution(t, *grid.axes, Y) - solution.at(t).values for t in times[1:]])
            sides.append((gaps.max(), -gaps.min()))
        for name, claim, errors in zip(("u - U", "U - u"), claims, np.transpose(sides), strict=True):
            observed = slope(1 / counts, errors)
            holds &= observed >= claim
            rows.append([Y, f"max ({name})", *(f"{e:.3f}" for e in errors), f"≥ 1/{1 / claim:.0f}", f"{observed:.2f}"])
    table("Theorem 4.3", ["γ", "Side", *(f"{count}²" for count in counts), "Claimed rate", "Measured"], rows)
    return holds


def switching():
    jumps = ipde.Jumps(levy.CGMY(0.2, G, M, 0.5), compensate="none")
    controls = [ipde.Control(drift=b, source=lambda x: 2 * abs(np.sin(x / 2)), jumps=jumps) for b in (-1, 1)]
    run = lambda problem: ipde.solve(problem, circle(4096), 2.0, 200, order=1, progress=False)
    free = run(ipde.Problem(controls, initial=ridge))
    rows, holds, last = [], True, None
    for cost in 4.0 ** -np.arange(1, 7):
        regimes = [ipde.Problem(control, initial=ridge) for control in controls]
        costly = run(ipde.Regimes(regimes, switching_cost=cost))
        gap = costly.values - free.values
        observed = None if last is None else np.log(last / gap.max()) / np.log(4)
        holds &= gap.min() >= -(costly.error_bound + free.error_bound) and (observed is None or observed >= 1 / 3)
        cells = f"{gap.min():.1e}", f"{gap.max():.2e}", f"{gap.max() / cost ** (1 / 3):.3f}"
        rows.append([f"1/{1 / cost:.0f}", *cells, "" if observed is None else f"{observed:.2f}"])
        last = gap.max()
    table("Switching", ["k", "min (v_i - u)", "max (v_i - u)", "max / k^(1/3)", "Rate"], rows)
    return holds


def printed_weights(step, width):
    """Section 5.3 as printed for CGMY(1, 5, 5, 1.5) and η = z: nodes `step` apart, differences over `width` nodes.

    Gives the offsets, in nodes, and their weights.
    """
    z = step * np.arange(round(8 / step) + 1)

    def tail(power):  # ∫ r^power k(r) dr from z to infinity, through the recurrence of the incomplete gamma function
        a, x = power - 1.5, 5 * z[1:]
        upper = special.gamma(0.5) * special.gammaincc(0.5, x)
        for b in np.arange(-0.5, a - 0.1, -1):
            upper = (upper - x**b * np.exp(-x)) / b
        return upper / 5**a

    # The integral of k̃ from z to infinity is ∫ (r - z)²/2 k(r) dr; its differences are the paper's k̃_n.
    beyond = np.r_[special.gamma(0.5) / 5**0.5, tail(2) - 2 * z[1:] * tail(1) + z[1:] ** 2 * tail(0)] / 2
    cells = -np.diff(beyond)
    both_sides = np.r_[cells[:0:-1], 2 * cells[0], cells[1:]]
    difference = np.zeros(2 * width + 1)
    difference[[0, width, -1]] = np.array([1, -2, 1]) / (width * step) ** 2
    weights = np.convolve(both_sides, difference)
    return np.arange(weights.size) - weights.size // 2, weights


def printed():
    meshes, rows = 4.0 ** -np.arange(4, 9), []
    readings = {
        "z_n = nΔx, Δz = √Δx (as printed)": lambda h: (h, round(h**-0.5)),
        "z_n = nΔz, Δz = √Δx": lambda h: (h**0.5, 1),
        "z_n = nΔx, Δz = Δx (`order=1`)": lambda h: (h, 1),
    }
    for name, reading in readings.items():
        least, errors = [], []
        for step, width in map(reading, meshes):
            offsets, weights = printed_weights(step, width)
            least.append(weights[(offsets != 0) & (abs(offsets) * step <= 1)].min())
            errors.append(abs(weights @ (np.cos(offsets * step) - 1) - cgmy_symbol(1, 1.5, 5, 5).real))
        rows.append([name, *(f"{weight:.3g}" for weight in least[:3]), f"{slope(meshes[-2:], errors[-2:]):.2f}"])
    table("Section 5.3 as printed", ["Reading", *(f"Δx = 1/{1 / h:.0f}" for h in meshes[:3]), "Order"], rows)

    # The appendix, for a = [[1, -1/2], [-1/2, 1]] on φ = xy at the origin, with Δx = 1; Δ_ii φ is zero.
    phi = lambda x, y: x * y
    minus = (2 * phi(0, 0) + phi(1, -1) + phi(-1, 1) - phi(1, 0) - phi(-1, 0) - phi(0, 1) - phi(0, -1)) / 2
    line = np.array([-1.0, 0.0, 1.0])
    crossed = ipde.Problem(ipde.Control(diffusion=[[1, -0.5], [-0.5, 1]]), boundary=0)
    ours = (ipde.assemble(crossed, ipde.Grid(line, line)).local[0] @ np.outer(line, line).ravel())[4]

    # u_t = -c·u with c·Δt = 2, c explicit: the printed CFL condition reads -c·Δt ≤ 1, and holds.
    decay = ipde.Problem(ipde.Control(discount=2), initial=1)
    try:
        verdict = ipde.solve(decay, circle(8), 1.0, 1, stepping=ipde.Theta(reaction=0))(0.0)
    except ipde.MonotonicityError:
        verdict = "refuses the step"

    grid = circle(1024)
    system = ipde.assemble(ipde.Problem(ipde.Control(jumps=levy.FractionalLaplacian(1.5))), grid)
    fractional = ((system.local[0] + system.jumps[0]) @ np.cos(grid.axes[0]))[0]
    constant = -1 / (2 * special.gamma(-1.5) * np.cos(0.75 * np.pi))
    by_definition = 2 * constant * integrate.quad(lambda z: -2 * np.sin(z / 2) ** 2 / z**2.5, 0, 2000, limit=2000)[0]
    rows = [
        ["Appendix: L(xy) for a_12 = -1/2", f"{2 * -0.5 * minus:+g}", "-1", f"{ours:+g}"],
        ["CFL: one step of u_t = -2u from 1, Δt = 1", f"allowed, gives {1 - 2 * 1.0:+g}", "positive", verdict],
        ["Introduction: J cos at 0, γ = 1.5", "+1", f"{by_definition:+.3f}", f"{fractional:+.3f}"],
    ]
    table("Signs", ["Case", "As printed", "Exact", "Library"], rows)
    return np.isclose(ours, -1) and isinstance(verdict, str) and abs(fractional - by_definition) < 1e-3


def main():
    parts = {part.__name__: part for part in (consistency, rates, switching, printed)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; default: all")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"{', '.join(sorted(unknown))}: choose from {', '.join(parts)}")
    if failed := [name for name in chosen if not parts[name]()]:
        sys.exit(f"\nA measurement contradicts its claim in: {', '.join(failed)}")


if __name__ == "__main__":
    main()
