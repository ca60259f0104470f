"""What an aperture receives of the source at each energy: its share of I, Q and U, and leakage."""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxleak.field.fitted import Field
from jaxleak.field.instruments import segment_instrument
from jaxleak.field.options import FieldOptions
from jaxleak.field.unmixing import Owners
from jaxleak.field.window_model import WindowModel, emission
from jaxleak.infer.maps import ratio
from jaxleak.io.psfs.scale import resolve_scale
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import Instrument
from jaxleak.model.params import LeakageParams

KNOTS = np.array([1.5, 2.1, 2.8, 3.4, 4.1, 4.7, 5.5, 6.0, 6.5, 7.0, 8.0, 10.0])
"""The keV at which the model is rendered. They follow the bends of the leakage and vignetting."""

Mueller = Float[np.ndarray, "windows knots *owners 3 3"]
"""The response of each window: to its own light, or to that of each owner if they are unmixed."""

_SPREAD = 0.5  # keV: σ of the Gaussian over which a source's spectrum is averaged at a knot
_LEAST_EXPOSED = 0.05


def measured_flux(model: WindowModel, named: int) -> Float[np.ndarray, "windows sources"]:
    """The share of each source that a fit to an aperture measures: that which starts inside it.

    Where there is none, it is all of the first `named` sources.
    """
    field, inside = model.field, []
    for source in field.sources:
        flux, places = emission(source, field.sky.pixel)
        each = np.repeat(flux, places.shape[-1]) / places.shape[-1]
        inside.append(
            [each[w.rows(*places.reshape(2, -1))].sum() for w in model.apertures[0].windows]
        )
    fluxes, found = field.fluxes.sum(0) + 1e-9, np.transpose(inside)
    return np.where(
        (found @ fluxes > 1e-6 * fluxes.sum())[:, None], found, np.arange(len(fluxes)) < named
    )


def of_model(
    model: WindowModel,
    index: int,
    options: FieldOptions,
    measured: Float[np.ndarray, "windows sources"],
    owners: Owners | None,
    leakage: bool,
) -> Mueller:
    """Segment `index`'s response, with the `leakage` or none.

    It is that to a unit of the `measured` flux, or with `owners` to a unit of the flux of each.
    """
    field, weights, found = model.field, model.weights(index), []
    energy = field.maps.energy
    # Each source's share of the flux at a knot follows its own spectrum, over all segments.
    spectra = sum(
        np.array([field.instrument_of(n, s).params.weight for s in range(len(fluxes))]).T * fluxes
        for n, fluxes in enumerate(field.fluxes + 1e-9)
    )
    for knot in KNOTS:
        fluxes = (
            np.exp(-(((energy - np.clip(knot, *energy[[0, -1]])) / _SPREAD) ** 2) / 2) @ spectra
        )
        instrument = _at_one_energy(field, index, knot, options)
        instruments = [replace(instrument, leakage=instrument.leakage * leakage)] * len(fluxes)
        fluxes = (fluxes / fluxes.sum())[owners.source if owners else ...]
        mueller = model.received(index, weights, instruments, np.append(fluxes, 0)).mueller
        if owners:
            owned = np.eye(len(mueller))[owners.window]
            owned = ratio(owned, (fluxes * owners.share) @ owned)
            found.append(np.einsum("wpij,po->woij", mueller, owned))
        else:
            found.append(mueller.sum(1) / (measured @ fluxes)[:, None, None])
    return np.stack(found, axis=1)


def as_seen(model: WindowModel, index: int, options: FieldOptions) -> Mueller:
    """The response to a source with no model, of which the PSF carries as much in as out.

    It is the exposure times the vignetting, averaged over the source's own counts.
    """
    field = model.field
    grid, exposure = field.sky.grid, field.maps.exposure[index]
    instruments = (
        field.instruments[index],
        *(_at_one_energy(field, index, e, options) for e in KNOTS),
    )
    in_band, *kept = (exposure * np.asarray(_throughput(one, grid)) for one in instruments)
    emitted = ratio(
        (field.maps.counts[index] + 1e-9) * (exposure > _LEAST_EXPOSED), exposure * in_band
    )
    covers = [one.on(grid, field.shifts[index])[0] for one in model.apertures[index].windows]
    emitted = np.maximum(covers, 0) * emitted
    mean = ratio(np.tensordot(emitted, kept, ((1, 2), (1, 2))), emitted.sum((1, 2))[:, None])
    return mean[..., None, None] * np.eye(3)


@jax.jit
def _throughput(instrument: Instrument, grid: Grid) -> Float[Array, "ny nx"]:
    return instrument.throughput(instrument.distance(grid.x, grid.y[:, None]))[0]


def _at_one_energy(field: Field, index: int, energy: float, options: FieldOptions) -> Instrument:
    """Segment `index`'s fitted instrument for photons of one energy, and with μ = 1."""
    fitted, segment, node = field.instruments[index], field.maps.segments[index], np.array([energy])
    scale = resolve_scale(options.scale, options.psf, segment.du, segment.recon, options.model)
    params = LeakageParams.from_spectrum(node, recon=segment.recon, scale=scale, mu=1.0)
    own = segment_instrument(
        segment, fitted.psf, params, node, field.sky.center, model=fitted.model
    )
    return replace(fitted, params=params, energy=node, vignetting=own.vignetting)
