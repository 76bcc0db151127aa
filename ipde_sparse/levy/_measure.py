"""The base of all Lévy measures: a density alone gives the singularity, the exponent and the quadrature."""

import functools
import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Floats
from ..errors import ProblemError
from ._checks import dimension, divergence
from ._polar import Polar
from ._profile import Profile, Ray, resolve
from ._radial import bin_rule, cell_rule
from ._rule import Rule, chunks, gathered
from ._transform import Complexes, transform


class Measure:
    """Base class of Lévy measures. A subclass needs only a vectorised `density` method.

    A measure must not change once it has been used, since what is learnt about its density is kept. Measures
    that compare equal share their work, so a frozen dataclass makes a good subclass.

    Attributes
    ----------
    dim : int
        The number of components of a jump, and of arguments of `density`. One, unless a subclass sets it.
    singularity : float
        The γ of density ~ |z|^(-dim-γ) near 0, found from the density. It is negative exactly when the
        measure is finite, and -1 if the density is bounded.

    Examples
    --------
    >>> class Laplace(Measure):
    ...     def density(self, z):
    ...         return np.exp(-2 * abs(z))
    >>> round(Laplace().martingale_drift(), 9)
    -0.333333333
    """

    dim: int = 1
    _is_spread = True  # whether the atoms of its quadrature stand for a density, and not for themselves

    def density(self, *z: Any) -> Any:
        """The density of ν, given one array for each component of z."""
        raise ProblemError(
            f"{self._name} has no density. A subclass of Measure must define density(self, z); "
            "jumps of fixed sizes are stated with Atoms."
        )

    @functools.cached_property
    def singularity(self) -> float:
        """The γ of density ~ |z|^(-dim-γ) near 0; negative exactly when the measure is finite."""
        return self._observed_singularity()

    def exponent(self, w: ArrayLike) -> Any:
        """The Lévy exponent ∫ (e^(iwz) - 1 - iwz·1{|z|≤1}) ν(dz) of a one-dimensional measure.

        Parameters
        ----------
        w : array_like
            Frequencies, real or complex.

        Returns
        -------
        complex or ndarray
            Of the shape of `w`. Where the integral diverges, `ProblemError` is raised.

        Examples
        --------
        >>> from ipde_sparse import levy
        >>> levy.FractionalLaplacian(0.5).exponent([4, 9]).real
        array([-2., -3.])
        """
        if self.dim != 1:
            raise ProblemError(
                f"{self._name} has {self.dim} dimensions, and exponent and martingale_drift are defined for "
                "one. Call them on the measure of one component."
            )
        try:
            frequencies = np.asarray(w, dtype=complex)
        except (TypeError, ValueError):
            raise ProblemError(f"{self._name}: w is {w!r}; give real or complex numbers.") from None
        if not np.isfinite(frequencies).all():
            raise ProblemError(f"{self._name}: w holds nan or inf; give finite frequencies.")
        with np.errstate(over="ignore", invalid="ignore"):
            values = self._cumulant(1j * frequencies.ravel())
        if not (finite := np.isfinite(values)).all():
            raise ProblemError(
                f"{self._name}: the exponent overflows at w = {frequencies.ravel()[~finite][0]:g}. "
                "Check the scale of the jumps: z is usually the logarithm of a ratio."
            )
        return values.reshape(frequencies.shape)[()]

    def martingale_drift(self) -> float:
        """The drift that makes exp(X) a martingale when X has these jumps: -exponent(-i).

        Examples
        --------
        >>> from ipde_sparse import levy
        >>> round(levy.Merton(0.1, -0.9, 0.45).martingale_drift(), 6)
        0.01961
        """
        return -float(self.exponent(-1j).real)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_profiles", "_polar")}

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def _has_mean(self) -> bool:
        """Whether ∫ |z| ν over |z| > 1 is finite."""
        return all(profile.has_mean for profile in self._profiles)

    def _quadrature(self, spacing: float, reach: float, *, cells: bool = False) -> Iterator[Rule]:
        """A positive quadrature of the whole measure that resolves `spacing` out to `reach`.

        With `cells`, in one dimension, its panels break at every multiple of `spacing`; without, its atoms
        are few. It holds for integrands that are O(z²) at 0, or O(z) if γ < 1, or bounded if γ < 0.
        """
        self._check_singularity(self.singularity)
        if self.dim > 1:
            return gathered(self._polar.rules(self.singularity, spacing, reach))
        return gathered(self._line_rules(spacing, reach, cells))

    def _line_rules(self, spacing: float, reach: float, cells: bool) -> Iterator[Rule]:
        for sign, profile in zip((1, -1), self._profiles, strict=True):
            arguments = (profile, self.singularity, spacing, reach)
            for radii, weights in cell_rule(*arguments) if cells else [bin_rule(*arguments)]:
                yield from chunks(sign * radii[:, None], weights, (radii <= 1).astype(float))

    def _cumulant(self, s: Complexes) -> Complexes:
        """The exponent at w = -is, for a flat array."""
        total = np.zeros_like(s)
        for sign, profile in zip((1, -1), self._profiles, strict=True):
            growth = float((sign * s.real).max(initial=0))
            if growth > 1 or (growth > 0 and not profile.exponential):
                profile = resolve(profile.ray, growth=growth)
                if not profile.exponential:
                    raise divergence(self._name, sign * growth, ", or converges too slowly to compute")
            total += transform(profile, sign * s)
        return total

    def _extent(self) -> tuple[float, float]:
        """Bounds on z, or on |z| in several dimensions, outside which the density is zero."""
        return -math.inf, math.inf

    def _values(self, *z: Floats) -> Floats:
        return call(self._name, self.density, z)

    def _side(self, sign: int, radii: Floats) -> Floats:
        return self._values(sign * radii)

    @functools.cached_property
    def _polar(self) -> Polar:
        return Polar(self._values, self.dim, self._name, self._extent()[1])

    @functools.cached_property
    def _profiles(self) -> tuple[Profile, ...]:
        """The upward and the downward side, or in several dimensions the radial part."""
        check_arguments(self._name, self.density, dimension(self._name, self.dim))
        if self.dim > 1:
            return (self._polar.profile,)
        profiles = []
        for sign, label in ((1, "z = "), (-1, "z = -")):
            low, high = sorted(sign * end for end in self._extent())
            ray = Ray(functools.partial(self._side, sign), self._name, label, max(low, 0), high)
            profiles.append(self._resolved(ray, sign))
        return tuple(profiles)

    def _resolved(self, ray: Ray, sign: int) -> Profile:
        """One side of a measure on the line. A density whose shape is known can skip the search."""
        return resolve(ray)

    def _observed_singularity(self) -> float:
        observed = max(-1.0, *(profile.singularity for profile in self._profiles))
        whole = observed < 1.5 and abs(observed - round(observed)) < 1e-4
        return float(round(observed)) if whole else round(observed, 10)

    def _check_singularity(self, declared: float) -> None:
        observed = self._observed_singularity()
        # The margin allows for a logarithmic factor.
        if max(declared, -1) < observed - 0.03:
            raise ProblemError(
                f"{self._name}: singularity is {declared:g}, but near 0 the density grows like "
                f"|z|^(-dim-γ) with γ = {observed:.4g}. State that value, or leave singularity out."
            )


def check_arguments(owner: str, function: Callable[..., Any], dim: int) -> None:
    """Refuse a density that cannot be called with one argument for each component of z."""
    wanted = "z" if dim == 1 else ", ".join(f"z{axis + 1}" for axis in range(dim))
    remedy = f"With dim={dim} it must be like `lambda {wanted}: ...`; change the function or dim."
    if isinstance(function, np.ufunc):
        if function.nin != dim:
            raise ProblemError(f"{owner}: the density takes {function.nin} arguments. {remedy}")
        return
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return  # some compiled functions do not tell, and the first call will
    try:
        signature.bind(*range(dim))
    except TypeError:
        raise ProblemError(f"{owner}: the density takes the arguments {signature}. {remedy}") from None


def call(owner: str, function: Callable[..., Any], z: Sequence[Floats]) -> Floats:
    """A user's density at flat arrays of points, as floats of the same shape."""
    remedy = "It must work on whole arrays: use NumPy's functions and np.where, or wrap it in np.vectorize."
    try:
        values = np.asarray(function(*(component.copy() for component in z)))
    except ProblemError:
        raise
    except (TypeError, ValueError, IndexError, ArithmeticError) as error:
        raise ProblemError(f"{owner}: the density failed on an array of jumps ({error}). {remedy}") from error
    if values.dtype.kind not in "biuf":
        raise ProblemError(f"{owner}: the density returned values of type {values.dtype}; return real numbers.")
    if values.shape == z[0].shape:
        return values.astype(float, copy=False)
    # A constant is welcome, but not a norm or a sum taken over all the points at once.
    if values.ndim or not np.array_equal(values, function(*(2 * part[:1] for part in z)), equal_nan=True):
        raise ProblemError(f"{owner}: the density returned shape {values.shape} for {len(z[0])} jumps. {remedy}")
    return np.full(z[0].shape, float(values))
