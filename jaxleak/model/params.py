"""Leakage parameters: how far, and in which direction, reconstruction misplaces a photon."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxleak.errors import InputError
from jaxleak.tables import read_table
from jaxleak.units import in_unit

Scale = tuple[ArrayLike, ArrayLike] | Literal["paper"] | None

MODELS = ("taylor", "exact")
CHANNEL = 0.04
"""Width of a PI channel in keV."""

# (a, b) for the Taylor model, from Dinsmore & Romani: with the PSFs of August 2024, and in print.
_FITTED_SCALE = {"mom": (1.07267, 0.86951), "nn": (1.09686, 0.91137)}
_PAPER_SCALE = {"mom": (1.14, 1.00), "nn": (1.13, 1.06)}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LeakageParams:
    """Reconstruction errors and modulation factor, as numbers or as 1-D arrays over energy nodes.

    Attributes:
        sigma_par: RMS error along the track, in arcsec.
        sigma_perp: RMS error across the track, in arcsec. It is Gaussian.
        k_par: Fourth root of the fourth moment of the error along the track, in arcsec.
        mu: Modulation factor.
        weight: Each node's share of the counts, in any normalization.
        i_weight: Weight that an event of each node has in Stokes I.
        qu_weight: Weight that an event of each node has in Stokes Q and U.
        taylor_scale: Factors (a, b), already in `sigma_par` and `k_par`, that were fitted for
            the Taylor model alone. The exact model divides them out.
    """

    sigma_par: ArrayLike
    sigma_perp: ArrayLike
    k_par: ArrayLike
    mu: ArrayLike
    weight: ArrayLike = 1.0
    i_weight: ArrayLike = 1.0
    qu_weight: ArrayLike = 1.0
    taylor_scale: tuple[ArrayLike, ArrayLike] = (1.0, 1.0)

    @classmethod
    def from_spectrum(
        cls,
        energy: ArrayLike,
        counts: ArrayLike = 1.0,
        *,
        recon: str = "mom",
        scale: Scale = None,
        mu: ArrayLike | None = None,
    ) -> Self:
        """Return the parameters for a measured count spectrum.

        Args:
            energy: The energies in keV, as a plain array. They cannot be traced.
            counts: Detected counts at each node, after the effective area.
            recon: Reconstruction method: ``"mom"`` (Moments) or ``"nn"`` (neural net).
            scale: Factors (a, b) on σ∥ and k∥, or ``"paper"`` for those of the 2024 paper. By
                default the Taylor model has those that were fitted with the published sky PSFs,
                and the exact model (1, 1).
            mu: Modulation factor at each node, in place of the built-in table's.
        """
        energy = np.atleast_1d(np.asarray(in_unit(energy, "keV"), float))
        if energy.ndim != 1 or not np.all(energy > 0):
            raise InputError("energy must be a 1-D array of positive values in keV")
        sigma_par, sigma_perp, k_par = reconstruction_errors(energy, recon)
        if isinstance(scale, str) and scale != "paper":
            raise InputError(f"unknown scale {scale!r}: give (a, b), 'paper' or None")
        default = _FITTED_SCALE[recon]
        a, b = (
            _PAPER_SCALE[recon] if isinstance(scale, str) else default if scale is None else scale
        )
        share = _as_array(counts) * np.ones_like(energy)
        if isinstance(share, np.ndarray) and not (np.all(share >= 0) and 0 < share.sum() < np.inf):
            raise InputError("a spectrum needs finite counts, none negative and not all zero")
        return cls(
            sigma_par=a * sigma_par,
            sigma_perp=sigma_perp,
            k_par=b * k_par,
            mu=modulation_factor(energy, recon) if mu is None else _as_array(mu),
            weight=share / share.sum(),
            taylor_scale=default if scale is None else (1.0, 1.0),
        )

    @classmethod
    def from_power_law(
        cls,
        index: ArrayLike,
        recon: str = "mom",
        *,
        band: tuple[float, float] = (2.0, 8.0),
        scale: Scale = None,
    ) -> Self:
        """Return the parameters for a power law, seen through the built-in effective area.

        Args:
            index: The photon index. It may be traced.
            recon: The reconstruction method, ``"mom"`` (Moments) or ``"nn"`` (neural net).
            band: The lowest and highest energy in keV. Each PI channel in it is one node.
            scale: The scales (a, b), as for `from_spectrum`.
        """
        energy = channel_energies(band)
        counts = effective_area(energy) * energy ** -_as_array(index)
        return cls.from_spectrum(energy, counts, recon=recon, scale=scale)

    @classmethod
    def linear(cls, mu: ArrayLike, weight: ArrayLike = 1.0) -> Self:
        """Return the parameters of the linear treatment of Bucciantini et al. (2023).

        They have σ∥ = 3″ and no other error. Use them with the symmetric PSF.

        Args:
            mu: The modulation factor, as a number or for each energy node.
            weight: Each node's share of the counts.
        """
        return cls(sigma_par=3.0, sigma_perp=0.0, k_par=0.0, mu=mu, weight=weight)

    def scaled(self, a: ArrayLike, b: ArrayLike) -> Self:
        """Return a copy with σ∥ multiplied by `a`, and k∥ by `b`."""
        return replace(
            self, sigma_par=a * _as_array(self.sigma_par), k_par=b * _as_array(self.k_par)
        )

    def weighted(self, i_weight: ArrayLike, qu_weight: ArrayLike) -> Self:
        """Return a copy for maps of weighted events.

        Args:
            i_weight: The weight of an event in Stokes I, as a number or for each energy node.
            qu_weight: Its weight in Stokes Q and U, likewise.
        """
        return replace(self, i_weight=i_weight, qu_weight=qu_weight)

    def for_model(self, model: str) -> Self:
        """These parameters as `model` uses them."""
        check_model(model)
        if model == "taylor":
            return self
        a, b = (_as_array(factor) for factor in self.taylor_scale)
        return replace(self.scaled(1 / a, 1 / b), taylor_scale=(1.0, 1.0))

    def nodes(self) -> Self:
        """These parameters as 1-D JAX arrays of one length, with `weight` summing to 1."""
        names = ("sigma_par", "sigma_perp", "k_par", "mu", "weight", "i_weight", "qu_weight")
        columns = [jnp.atleast_1d(jnp.asarray(getattr(self, name), float)) for name in names]
        shapes = {column.shape for column in columns} - {(1,)}
        if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
            raise InputError(
                f"leakage parameters have shapes {sorted(shapes)}: "
                "give numbers, or 1-D arrays of one length"
            )
        nodes = dict(zip(names, jnp.broadcast_arrays(*columns), strict=True))
        nodes["weight"] = nodes["weight"] / nodes["weight"].sum()
        return type(self)(**nodes, taylor_scale=self.taylor_scale)


def check_model(model: str) -> None:
    if model not in MODELS:
        raise InputError(f"unknown model {model!r}: choose 'taylor' or 'exact'")


def channel_energies(band: tuple[float, float]) -> np.ndarray:
    """Centres, in keV, of the PI channels whose centres lie in `band`."""
    band, energy = in_unit(band, "keV"), (np.arange(375) + 0.5) * CHANNEL
    energy = energy[(energy >= band[0]) & (energy < band[1])]
    if not energy.size:
        raise InputError(f"the band {band[0]} to {band[1]} keV holds no channel: widen it")
    return energy


def reconstruction_errors(
    energy: ArrayLike, recon: str = "mom"
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unscaled σ∥, σ⊥ and k∥ in arcsec, interpolated as squares and fourth powers."""
    _check_recon(recon)
    table = read_table("reconstruction-errors.csv")

    def at_energy(name: str, power: int) -> np.ndarray:
        moment = table[f"{recon}_{name}"] ** power
        return np.interp(np.asarray(energy, float), table["energy_kev"], moment) ** (1 / power)

    return at_energy("sigma_par", 2), at_energy("sigma_perp", 2), at_energy("k_par", 4)


def effective_area(energy: ArrayLike) -> np.ndarray:
    """One detector's on-axis effective area in cm², from the built-in table."""
    return _response_column(energy, "area_cm2")


def modulation_factor(
    energy: ArrayLike, recon: str = "mom", *, weighted: bool = False
) -> np.ndarray:
    """μ from the built-in table; `weighted` is for Moments events weighted by ``W_MOM``."""
    _check_recon(recon)
    suffix = "_weighted" if weighted and recon == "mom" else ""
    return _response_column(energy, f"mu_{recon}{suffix}")


def _response_column(energy: ArrayLike, name: str) -> np.ndarray:
    table = read_table("response.csv")
    return np.interp(np.asarray(energy, float), table["energy_kev"], table[name])


def _check_recon(recon: str) -> None:
    if recon not in _FITTED_SCALE:
        raise InputError(f"unknown reconstruction {recon!r}: choose 'mom' or 'nn'")


def _as_array(value: ArrayLike) -> Array | np.ndarray:
    """Host values stay on the host, where arithmetic compiles nothing."""
    return value if isinstance(value, jax.Array) else np.asarray(value, float)
