"""Polar quadrature in M > 1 dimensions: ∫ φ dν = ∫∫ φ(rθ) k(rθ) r^(M-1) dθ dr, shell by shell.

Each radius of the radial rule is spread over a positive rule on the sphere that holds -θ with every θ.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from .._types import Floats, Ints
from ..parallel import require
from ._profile import Profile, Ray, invalid, resolve, valid
from ._radial import bin_rule
from ._rule import CHUNK, MOST_ATOMS, Rule, chunks

# A level is the number of directions on half a great circle.
_LEAST_LEVEL = {2: 12, 3: 6, 4: 4, 5: 4}
_FAR_LEVEL = {2: 32, 3: 10, 4: 6, 5: 4}
_FINEST_LEVEL = {2: 768, 3: 48, 4: 16, 5: 8}


@functools.lru_cache(maxsize=64)
def sphere(dim: int, level: int) -> tuple[Floats, Floats]:
    """2·level^(dim-1) directions and weights, exact below degree 2·level. `level` is even."""
    require(64.0 * dim * level ** (dim - 1), f"A rule on the sphere in {dim} dimensions", "Use fewer.")
    if dim == 2:
        angles = np.pi * (np.arange(level) + 0.5) / level
        half, weights = np.column_stack([np.cos(angles), np.sin(angles)]), np.full(level, np.pi / level)
    else:
        from scipy.special import roots_gegenbauer

        heights, bands = (part[level // 2 :] for part in roots_gegenbauer(level, (dim - 2) / 2))
        ring, arcs = sphere(dim - 1, level)
        around = (np.sqrt(1 - heights**2)[:, None, None] * ring).reshape(-1, dim - 1)
        half, weights = (np.column_stack([around, np.repeat(heights, len(ring))]), np.outer(bands, arcs).ravel())
    return np.concatenate([half, -half]), np.concatenate([weights, weights])


@dataclasses.dataclass(frozen=True)
class Polar:
    """A density in several dimensions, seen from the origin."""

    density: Callable[..., Floats]
    dim: int
    owner: str
    radius: float

    def _shells(self, radii: Floats, level: int) -> Floats:
        """The density times each direction's solid angle, one row for each radius."""
        directions, angles = sphere(self.dim, level)
        with np.errstate(all="ignore"):
            values = self.density(*(np.outer(radii, component).ravel() for component in directions.T))
            return values.reshape(len(radii), -1) * angles

    def _radial(self, radii: Floats, level: int) -> Floats:
        """The density of |z|; negative if the density is negative in any direction."""
        parts = np.array_split(radii, 1 + len(radii) * level ** (self.dim - 1) // 50_000)
        shells = (self._shells(part, level) for part in parts if len(part))
        with np.errstate(all="ignore"):
            totals = [np.where(shell.min(axis=1) < 0, -1, shell.sum(axis=1)) for shell in shells]
            return np.concatenate(totals) * radii ** (self.dim - 1)

    @functools.cached_property
    def _level(self) -> int:
        """The coarsest rule on the sphere that integrates the density as the finest does."""
        radii = min(self.radius, 64) * 2 ** (-(np.arange(112) + 0.5) / 8)
        level, finest = _LEAST_LEVEL.get(self.dim, 2), _FINEST_LEVEL.get(self.dim, 4)
        best = self._radial(radii, finest)
        if (negative := (best < 0) & (radii < 32)).any():
            self._checked(radii[negative][-1], finest)
        radii, best = radii[valid(best)], best[valid(best)]
        weights = radii * np.minimum(radii, 1) ** 2
        while level < finest and len(radii):
            with np.errstate(all="ignore"):
                if np.abs(self._radial(radii, level) - best) @ weights < 1e-8 * (best @ weights):
                    break
            level *= 2
        return level

    @functools.cached_property
    def profile(self) -> Profile:
        ray = Ray(functools.partial(self._radial, level=self._level), self.owner, "|z| = ", high=self.radius)
        cheap = self._level ** (self.dim - 1) < 200
        return resolve(ray, tolerance=1e-7, scan=5 if cheap else 2, budget=4000 if cheap else 600)

    def _checked(self, radius: float, level: int) -> Floats:
        shell = self._shells(np.array([radius]), level)[0]
        if (wrong := ~valid(shell)).any():
            point = ", ".join(f"{x:.6g}" for x in radius * sphere(self.dim, level)[0][wrong][0])
            raise invalid(self.owner, shell[wrong][0], f"z = ({point})")
        return shell * radius ** (self.dim - 1)

    def _plan(self, singularity: float, spacing: float, reach: float) -> tuple[Floats, Floats, Ints]:
        """Radii, masses and levels, with the outer shells coarsened until the atoms are few enough."""
        least = _LEAST_LEVEL.get(self.dim, 2)
        finest = (MOST_ATOMS / 16) ** (1 / (self.dim - 1))
        while True:
            radii, masses = bin_rule(self.profile, singularity, spacing, reach, min(2 * np.pi / finest, 0.5))
            wanted = np.maximum(np.minimum(2 * np.pi * radii / spacing, finest), least)
            wanted[radii > reach] = _FAR_LEVEL.get(self.dim, 2)
            # A tail that weighs far less than the scheme's error would otherwise hold most of the atoms.
            tails = np.cumsum((masses * np.minimum(radii, 1) ** 2)[::-1])[::-1]
            faint = tails < 1e-5 * min(spacing, 1) ** 2 * tails.max(initial=0)
            wanted[faint] = np.minimum(wanted[faint], _FAR_LEVEL.get(self.dim, 2))
            # Rounded up to four binary digits, so that shells share their rules.
            unit = np.maximum(2 ** (np.floor(np.log2(wanted)) - 3), 2)
            levels = (np.ceil(wanted / unit) * unit).astype(int)
            excess = 2 * (levels ** (self.dim - 1.0)).sum() / MOST_ATOMS
            if excess <= 1 or finest <= least:
                return radii, masses, levels
            finest = min(finest, levels.max()) / max(excess ** (1 / self.dim), 1.05)

    def rules(self, singularity: float, spacing: float, reach: float) -> Iterator[Rule]:
        radii, masses, levels = self._plan(singularity, spacing, reach)
        if not len(radii):
            return
        samples, exact = radii.copy(), self.profile.ray(radii)
        if not exact.all():
            # A Gauss node can fall in a gap of the density: it takes the directions of the nearest mass.
            occupied = self.profile.atoms(np.array([0, np.inf]))[0]
            samples[exact == 0] = occupied[np.abs(occupied - radii[exact == 0, None]).argmin(axis=1)]
            exact = self.profile.ray(samples)
        bearing = masses * np.minimum(radii, 1) ** 2
        allowed = min(spacing**2 / 16, 1e-3) * bearing.sum() / math.sqrt(len(radii))
        affordable = min(MOST_ATOMS / len(radii), CHUNK)
        for radius, sample, mass, level, total, stake in zip(
            radii, samples, masses, levels.tolist(), exact, bearing, strict=True
        ):
            shell = self._checked(sample, level)
            # Where the density varies faster with direction than the mesh does, it sets the level.
            while level < self._level and (
                not shell.any()
                or (stake * abs(shell.sum() / total - 1) > allowed and len(shell) * 2 ** (self.dim - 1) <= affordable)
            ):
                level = min(2 * level, self._level)
                shell = self._checked(sample, level)
            # The finer of the two rules on the sphere decides the shell's mass.
            weights = mass * (shell / (shell.sum() if level < self._level else total))
            yield from chunks(radius * sphere(self.dim, level)[0], weights, np.full(len(shell), float(radius <= 1)))
