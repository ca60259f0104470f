"""Checks of the arguments that users hand to the model. Traced values are left alone."""

import warnings
from typing import Any

import jax
import numpy as np

from jaxleak.errors import InputError, JaxleakWarning, LimitError
from jaxleak.model.grid import Grid
from jaxleak.model.params import LeakageParams, check_model
from jaxleak.model.psf import PSF
from jaxleak.model.render import oversampling

MAX_SIDE = 4096
"""Most pixels along one side of a map, counting the finer ones that sample the PSF."""


def check_finite(**trees: Any) -> None:
    """Refuse NaN and infinity in values on the host; a look at a device array would block."""
    for name, tree in trees.items():
        for leaf in jax.tree.leaves(tree):
            if not isinstance(leaf, jax.Array) and not np.isfinite(leaf).all():
                raise InputError(f"{name} holds NaN or infinity: replace those values")


def check_instrument(psf: PSF, params: LeakageParams, grid: Grid, model: str) -> None:
    for name, value, kind, cure in (
        ("psf", psf, PSF, "load_psf or read_psf"),
        ("params", params, LeakageParams, "LeakageParams"),
        ("grid", grid, Grid, "Grid"),
    ):
        if not isinstance(value, kind):
            raise InputError(f"{name} is a {type(value).__name__}: make it with jaxleak.{cure}")
    check_model(model)
    check_finite(psf=psf, params=params)
    if not is_concrete(params):
        return
    p = params.for_model(model)
    sigma, perp, k, mu, weight = (
        np.asarray(value) for value in (p.sigma_par, p.sigma_perp, p.k_par, p.mu, p.weight)
    )
    if any(np.any(value < 0) for value in (sigma, perp, k, mu, weight)) or not weight.sum() > 0:
        raise InputError("leakage parameters cannot be negative, nor all their weights zero")
    if model == "exact" and sigma.shape == k.shape and np.any(k < sigma):
        warnings.warn(
            "no error distribution has k_par < sigma_par, so the exact model raises k_par to "
            "sigma_par: use the scale (1, 1) with it",
            JaxleakWarning,
            stacklevel=3,
        )


def check_size(psf: PSF, grid: Grid, source_shape: tuple[int, ...] = ()) -> None:
    side = max(*grid.shape, *source_shape)
    if side * oversampling(psf, grid.pixel) > MAX_SIDE or grid.pixel < 0.05:
        raise LimitError(
            f"a side of {side} pixels of {grid.pixel:g} arcsec is beyond the model's limits "
            f"({MAX_SIDE} samples of the PSF, 0.05 arcsec): change the field or the pixel"
        )


def is_concrete(tree: Any) -> bool:
    """Whether no leaf of `tree` is being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
