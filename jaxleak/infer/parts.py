"""A source whose spectrum is a sum of parts, each with a polarization of its own."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxleak.errors import InputError
from jaxleak.infer.formula import Formula, Parameter, Value, check_value, guess, map_parameters
from jaxleak.infer.laws import constant_polarization
from jaxleak.infer.terms import Term


@dataclass(frozen=True, eq=False)
class SpectralPart:
    """One part of a component's `spectrum`, such as the thermal light of a remnant.

    The parts share the component's place, shape, light curve and counts.

    Attributes:
        name: Its parameters are called ``COMPONENT.NAME.keyword``.
        spectrum: Photons per keV against `energy`, in any normalization: `power_law`,
            `black_body`, `tabulated_spectrum`, or a `Formula` of your own.
        polarization: As for a component. By default one free (q, u); None is unpolarized.
        share: Its share of the component's detected counts, within the fit's band and other cuts.
            By default that is free, and the last part without a `share` has the rest.
    """

    name: str
    spectrum: Any
    _: KW_ONLY
    polarization: Any = constant_polarization()
    share: Value | None = None


def checked_parts(parts: Sequence[Any], owner: str) -> Sequence[SpectralPart]:
    """`parts`, if they make up a spectrum."""
    if not parts or not all(isinstance(part, SpectralPart) and part.spectrum for part in parts):
        raise InputError(
            f"the spectrum of {owner} is a list: fill it with SpectralPart(name, spectrum)"
        )
    if len({part.name for part in parts}) < len(parts):
        raise InputError(f"two spectral parts of {owner} have one name: give each its own")
    shares = [guess(check_value("share", part.share)) for part in parts if part.share is not None]
    if len(shares) == len(parts) or min(shares, default=0) < 0 or sum(shares) >= 1:
        raise InputError(
            f"the parts of {owner} leave no share for the rest: give shares that add up to less "
            "than 1, and leave one out"
        )
    return parts


def summed(terms: Sequence[Term], parts: Sequence[SpectralPart]) -> list[Term]:
    """The terms of one source, which were made for each of the `parts`, as shares of a whole."""
    owner, unknown = terms[0].name, [part for part in parts if part.share is None]
    left = 1 - sum(guess(part.share) for part in parts if part.share is not None)
    free = Parameter(left / len(unknown), 0.0, 1.0)
    shares = {
        part.name: _named(f"{owner}.{part.name}", "share", free if part in unknown else part.share)
        for part in parts
        if part is not unknown[-1]
    }
    rest = Formula(_rest, **{f"share{n}": share for n, share in enumerate(shares.values())})
    results = []
    for term, part in zip(terms, parts, strict=True):
        common = replace(term, polarizations=(), spectrum=None)
        results.append(
            replace(
                map_parameters(lambda key, value: _named(owner, key, value), common),
                names=tuple(f"{name}.{part.name}" for name in term.names),
                polarizations=term.polarizations,
                spectrum=part.spectrum,
                share=Formula(_own, share=shares[part.name]) if part.name in shares else rest,
            )
        )
    return results


def _named(prefix: str, key: str, value: Any) -> Any:
    """Parameters with one name are one parameter."""
    if not isinstance(value, Parameter) or value.name:
        return value
    return replace(value, name=f"{prefix}.{key}")


def _own(share: Array) -> Array:
    return share


def _rest(**shares: Array) -> Array:
    rest = 1 - sum(shares.values())
    return jnp.where(rest < 0, 0.0, rest)
