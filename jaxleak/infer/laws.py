"""The built-in spectra and polarization models. Each argument is a number or a `Parameter`."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxleak.infer.formula import Formula, Parameter, Value
from jaxleak.units import in_unit

_STOKES = Parameter(0.0, -1.0, 1.0)
_INDEX = Parameter(2.0, -5.0, 15.0)
_DEGREE = Parameter(0.2, 0.0, 1.0)
_INCLINATION = Parameter(None, 0.0, math.pi)
# An obliquity of π − θ is θ half a turn later.
_OBLIQUITY = Parameter(None, 0.0, math.pi / 2)
_ANGLE = Parameter(None, -math.pi / 2, math.pi / 2, periodic=True)
_RATE = Parameter(None, -1000.0, 1000.0)
_TEMPERATURE = Parameter(1.0, 0.05, 30.0)
_PHASE = Parameter(None, 0.0, 1.0, periodic=True)


def power_law(index: Value = _INDEX) -> Formula:
    """The photon spectrum ``E^(−index)``, with no absorption.

    Args:
        index: The photon index, as a number or a `Parameter`. By default it is free from −5 to 15.

    Returns:
        A `Formula` for a component's `spectrum`.
    """
    return Formula(_power_law, index=index)


def black_body(kt: Value = _TEMPERATURE) -> Formula:
    """The photon spectrum ``E² / (exp(E/kt) − 1)``, with no absorption.

    Args:
        kt: The temperature in keV, as a number or a `Parameter`. By default it is free from 0.05 to
            30.

    Returns:
        A `Formula` for a component's `spectrum`.
    """
    return Formula(_black_body, kt=in_unit(kt, "keV"))


def table_law(energies: np.ndarray, photons: np.ndarray) -> Formula:
    """A spectrum that is given on the responses' bins, and keeps its end values beyond them."""
    return Formula(_table, energies=energies, photons=photons)


def covered_energies(law: Formula | None) -> tuple[float, float]:
    """The lowest and the highest energy at which a spectrum is known."""
    if law is None or law.function is not _table:
        return 0.0, math.inf
    return float(law.parameters["energies"][0]), float(law.parameters["energies"][-1])


def constant_polarization(q: Value = _STOKES, u: Value = _STOKES) -> Formula:
    """The polarization model with one (q, u) for all of a component's photons.

    Args:
        q: Q/I, as a number or a `Parameter`. By default it is free from −1 to 1.
        u: U/I, likewise.

    Returns:
        A `Formula` for a component's `polarization`.
    """
    return Formula(_constant, q=q, u=u)


def linear_polarization(
    q: Value = _STOKES,
    u: Value = _STOKES,
    *,
    q_slope: Value = _STOKES,
    u_slope: Value = _STOKES,
    pivot: float = 4.0,
) -> Formula:
    """The polarization model ``q + q_slope · (E − pivot)``, and u likewise.

    Each argument but `pivot` is a number or a `Parameter`, by default free from −1 to 1.

    Args:
        q: Q/I at the pivot energy.
        u: U/I at the pivot energy.
        q_slope: dq/dE, per keV.
        u_slope: du/dE, per keV.
        pivot: The pivot energy in keV.

    Returns:
        A `Formula` for a component's `polarization`.
    """
    return Formula(_linear, q=q, u=u, q_slope=q_slope, u_slope=u_slope, pivot=pivot)


def rotating_polarization(
    q: Value = _STOKES, u: Value = _STOKES, *, rate: Value = _RATE
) -> Formula:
    """A constant degree, and a position angle that turns steadily (Di Gesu et al. 2023).

    Each argument is a number, which is fixed, or a `Parameter`.

    Args:
        q: Q/I at the fit's `epoch`. By default it is free from −1 to 1.
        u: U/I, likewise.
        rate: The rate in degrees a day, from north through east. By default the range ±1,000 is
            searched.

    Returns:
        A `Formula` for a component's `polarization`.
    """
    return Formula(_rotating, q=q, u=u, rate=in_unit(rate, "deg / d"))


def rotating_vector(
    *,
    degree: Value = _DEGREE,
    inclination: Value = _INCLINATION,
    obliquity: Value = _OBLIQUITY,
    angle: Value = _ANGLE,
    phase0: Value = _PHASE,
) -> Formula:
    """The rotating-vector model of a pulsar, with the angle ψ from north through east::

        tan(ψ − angle) = −sin θ sin φ / (sin i cos θ − cos i sin θ cos φ)

    Each argument is a number or a `Parameter`. By default all are free: the degree from 0 to 1,
    the inclination from 0 to π, the obliquity from 0 to π/2, and the others over one period.

    Args:
        degree: The polarization degree, the same at all phases.
        inclination: i, between the spin axis and the line of sight, in radians.
        obliquity: θ, between the spin axis and the magnetic axis, in radians.
        angle: Position angle of the spin axis (or 90° from it, in the other mode), in radians.
        phase0: When the magnetic pole is nearest the line of sight: ``φ = 2π (phase − phase0)``.

    Returns:
        A `Formula` for a component's `polarization`.
    """
    return Formula(
        _rotating_vector,
        degree=degree,
        inclination=in_unit(inclination, "rad"),
        obliquity=in_unit(obliquity, "rad"),
        angle=in_unit(angle, "rad"),
        phase0=phase0,
    )


def aligned_law(
    direction: Float[ArrayLike, "2 ny nx"], pixel: float, *, q: Value, u: Value, unpolarized: Value
) -> Formula:
    """q and u in the frame of a pattern, whose (cos 2φ, sin 2φ) are maps about the centre."""
    pattern: dict[str, Value] = {"direction": np.asarray(direction), "pixel": pixel}
    return Formula(_aligned, q=q, u=u, unpolarized=unpolarized, **pattern)


def is_aligned(law: Formula | None) -> bool:
    """Whether `law` is an `aligned_law`."""
    return law is not None and law.function is _aligned


def are_nested(simple: Formula | None, law: Formula | None) -> bool:
    """Whether `law` holds `simple`, and is linear in its parameters, as Wilks's theorem needs."""
    chain: list[object] = [None, _aligned] if is_aligned(law) else [None, _constant, _linear]
    pair = [one and one.function for one in (simple, law)]
    return all(one in chain for one in pair) and chain.index(pair[0]) <= chain.index(pair[1])


def uses_position(law: Formula | None) -> bool:
    return bool({"x", "y"} & set(getattr(law, "coordinates", ())))


def units_of(law: Formula | None) -> dict[str, str]:
    """The units of a built-in law's parameters, if they have any. ``rad`` marks an angle."""
    units: dict[object, dict[str, str]] = {
        _rotating_vector: dict.fromkeys(("inclination", "obliquity", "angle"), "rad"),
        _rotating: {"rate": "deg/d"},
    }
    return next((own for function, own in units.items() if law and law.function is function), {})


def _power_law(energy: Array, index: Array) -> Array:
    return jnp.exp(-index * jnp.log(energy / 3))


def _black_body(energy: Array, kt: Array) -> Array:
    # Written about 2 keV, so that a cool one stays within the range of float32.
    return energy**2 * jnp.exp((2 - energy) / kt) / -jnp.expm1(-energy / kt)


def _table(energy: Array, energies: Array, photons: Array) -> Array:
    return jnp.interp(energy, energies, photons)


def _rotating(time: Array, q: Array, u: Array, rate: Array) -> tuple[Array, Array]:
    cos, sin = lax.optimization_barrier(_circle(time * (2 * jnp.radians(rate) / 86400)))
    return q * cos - u * sin, q * sin + u * cos


def _constant(q: Array, u: Array) -> tuple[Array, Array]:
    return q, u


def _aligned(
    x: Array, y: Array, q: Array, u: Array, unpolarized: Array, direction: Array, pixel: Array
) -> tuple[Array, Array]:
    row, column = (
        jnp.clip(jnp.floor(place / pixel + size / 2), 0, size - 1).astype(int)
        for place, size in zip((y, x), direction.shape[1:], strict=True)
    )
    cos, sin = jnp.asarray(direction)[:, row, column] * (1 - unpolarized)
    return q * cos - u * sin, q * sin + u * cos


def _linear(
    energy: Array, q: Array, u: Array, q_slope: Array, u_slope: Array, pivot: Array
) -> tuple[Array, Array]:
    return q + q_slope * (energy - pivot), u + u_slope * (energy - pivot)


def _circle(angle: Array) -> tuple[Array, Array]:
    return jnp.cos(angle), jnp.sin(angle)


def _rotating_vector(
    phase: Array, degree: Array, inclination: Array, obliquity: Array, angle: Array, phase0: Array
) -> tuple[Array, Array]:
    # The barrier keeps the compiler from taking these anew for every derivative.
    own = lax.optimization_barrier(_circle(2 * jnp.pi * jnp.asarray(phase)))
    angles = 2 * jnp.pi * phase0, inclination, obliquity, 2 * angle
    first, (cos_i, sin_i), (cos_o, sin_o), (cos, sin) = map(_circle, angles)
    across = -sin_o * (own[1] * first[0] - own[0] * first[1])
    along = sin_i * cos_o - cos_i * sin_o * (own[0] * first[0] + own[1] * first[1])
    # Seen along the magnetic axis the angle is undefined, and the polarization goes to zero.
    scale = degree / (along**2 + across**2 + 1e-8)
    q, u = scale * (along**2 - across**2), scale * 2 * along * across
    return q * cos - u * sin, q * sin + u * cos
