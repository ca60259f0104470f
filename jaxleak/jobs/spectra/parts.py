"""Each aperture's response and leakage in each segment: from the fitted model, or from none."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxleak.field.fitting import Field
from jaxleak.field.from_counts import leakage_from_counts, missed_leakage
from jaxleak.field.goodness import whole_model
from jaxleak.field.options import FieldOptions
from jaxleak.field.templates import padded
from jaxleak.field.window_model import events_instrument
from jaxleak.field.windows import covering_grid
from jaxleak.io.events.observation import Observation
from jaxleak.io.maps.binning import StokesMaps, bin_events
from jaxleak.io.psfs.scale import resolve_scale
from jaxleak.jobs.spectra.apertures import Apertures
from jaxleak.jobs.spectra.channels import Part
from jaxleak.jobs.spectra.from_counts import EventLeakage, event_leakage
from jaxleak.jobs.spectra.response import (
    KNOTS,
    as_seen,
    at_one_energy,
    emitted_inside,
    flux_shares,
    received,
)
from jaxleak.jobs.spectra.result import in_band
from jaxleak.model.fourier import window
from jaxleak.model.grid import Grid
from jaxleak.progress import stage

Parts = list[list[Part]]
"""By segment, and then by aperture."""

_MISMATCH = 0.2  # share of an aperture's counts, beyond which the model does not describe it
_FEWEST = 5.0  # σ by which they must differ too


def model_grid(apertures: Sequence[Apertures]) -> Grid:
    """The one grid that holds the apertures of all segments, and the wings in the background."""
    backgrounds = [one.background_window for one in apertures if one.background_window]
    return covering_grid([window for one in apertures for window in one.windows], backgrounds)


class Prediction:
    """The counts in the band, less the background, of each segment's apertures.

    Attributes:
        observed: By segment and aperture, like `variance`.
        expected: The model's I, Q and U of an unpolarized source.
    """

    def __init__(self, field: Field, apertures: Sequence[Apertures]) -> None:
        grid, band = model_grid(apertures), in_band(field.maps.band)
        observed, variance, expected = [], [], []
        for index, own in enumerate(apertures):
            behind = own.shares[:, None] * own.background.counts if own.background else 0.0
            observed.append((own.counts - behind - _flat(field, index, own)) @ band)
            variance.append((own.counts + own.shares[:, None] * behind) @ band)
            instrument, flux = events_instrument(field, index), field.fluxes[index]
            expected.append(received(instrument, field.sources, flux, own.covers(grid), grid))
        self.observed, self.variance = np.array(observed), np.array(variance)
        self.expected = np.array(expected)[..., 0]

    def of_misfit(self, index: int, number: int) -> Float[np.ndarray, " 2"]:
        """What the model's leakage grows by, as it is applied to the observed counts."""
        counts, *stokes = self.expected[index, number]
        return np.array(stokes) * (self.observed[index, number] / counts - 1 if counts > 0 else 0)

    def mismatch(self, names: Sequence[str]) -> str | None:
        """Words for the aperture that the model describes worst, if it fails there."""
        observed, expected = self.observed.sum(0), self.expected[..., 0].sum(0)
        allowed = np.maximum(_MISMATCH * abs(observed), _FEWEST * np.sqrt(self.variance.sum(0) + 1))
        worst = int(np.argmax(abs(observed - expected) / allowed))
        if abs(observed - expected)[worst] < allowed[worst]:
            return None
        return (
            f"{'the aperture' if len(names) == 1 else f'region {names[worst]}'} holds "
            f"{observed[worst]:.0f} counts above the background where the model has "
            f"{expected[worst]:.0f}"
        )


def modelled_parts(
    field: Field, apertures: Sequence[Apertures], options: FieldOptions, leakage: bool
) -> tuple[Parts, list[float]]:
    """The parts, with the model's `leakage` or none; and the share of its flux in each aperture."""
    grid, shares, parts = model_grid(apertures), flux_shares(field), []
    inside = [
        emitted_inside(field, same) for same in zip(*(a.windows for a in apertures), strict=True)
    ]
    with stage("Modelling the apertures", len(apertures) * len(KNOTS)) as bar:
        for index, own in enumerate(apertures):
            segment, covers, mueller = own.segment, own.covers(grid), []
            scale = resolve_scale(
                options.scale, options.psf, segment.du, segment.recon, options.model
            )
            for energy in KNOTS:
                instrument = at_one_energy(field, index, energy, scale)
                instrument = replace(instrument, leakage=instrument.leakage * leakage)
                mueller.append(received(instrument, field.sources, shares, covers, grid))
                bar.update()
            by_aperture = np.swapaxes(mueller, 0, 1) / np.reshape(inside, (-1, 1, 1, 1))
            parts.append(
                _parts(own, by_aperture, _flat(field, index, own), field.fluxes[index].sum())
            )
    return parts, inside


def unmodelled_parts(maps: StokesMaps, apertures: Sequence[Apertures]) -> Parts:
    """The parts of a source of which only its counts `maps` are known, without leakage."""
    return [
        _parts(
            own,
            np.array([as_seen(maps, index, one) for one in own.windows]),
            np.zeros_like(own.counts),
            own.counts.sum(),
        )
        for index, own in enumerate(apertures)
    ]


def counts_maps(observation: Observation, apertures: Sequence[Apertures]) -> StokesMaps:
    """The events in the observation's band, on maps that reach well beyond the apertures."""
    sky = apertures[0].windows[0].sky
    grid = covering_grid([window for one in apertures for window in one.windows])
    events = replace(observation, segments=tuple(one.segment for one in apertures))
    maps = bin_events(events, replace(sky, grid=padded(grid)), band=None)
    assert maps.coverage is not None
    return replace(maps, exposure=maps.coverage)


def with_leakage_from_counts(
    parts: Parts, maps: StokesMaps, apertures: Sequence[Apertures], options: FieldOptions
) -> Parts:
    """`parts`, which have no leakage, with that of the `counts_maps`."""
    found = leakage_from_counts(maps, options)
    return [
        [
            replace(part, from_counts=event_leakage(found, maps, index, cover, part.sums.counts))
            for part, cover in zip(parts[index], own.covers(maps.sky.grid), strict=True)
        ]
        for index, own in enumerate(apertures)
    ]


def with_missed_leakage(
    parts: Parts,
    field: Field,
    apertures: Sequence[Apertures],
    prediction: Prediction,
    use_counts: bool,
) -> Parts:
    """`parts` with the leakage's slopes and, with `use_counts`, that which the model misses."""
    maps, whole = field.maps, whole_model(field)
    found = missed_leakage(maps, field.instruments, whole.counts, whole.stokes[:, 1:], use_counts)
    changed: Parts = [[] for _ in apertures]
    for index, own in enumerate(apertures):
        covers = window(own.covers(padded(maps.sky.grid)), maps.sky.shape, field.shifts[index])
        for number, (part, cover) in enumerate(zip(parts[index], covers, strict=True)):
            missed = event_leakage(found, maps, index, cover, part.sums.counts)
            if missed.mean.any():
                twice = prediction.of_misfit(index, number) / max(
                    part.sums.counts @ in_band(maps.band), 1
                )
                missed = missed._replace(mean=missed.mean - twice[:, None])
            changed[index].append(replace(part, from_counts=missed))
    return changed


def _parts(own: Apertures, mueller: np.ndarray, flat: np.ndarray, flux: float) -> list[Part]:
    return [
        Part(own.segment, sums, own.background, level, matrix, EventLeakage.none(), flux)
        for sums, level, matrix in zip(own.sums, flat, mueller, strict=True)
    ]


def _flat(field: Field, index: int, own: Apertures) -> Float[np.ndarray, "apertures channels"]:
    """The fitted background's counts in each aperture, unless it has a region of its own."""
    flat = np.zeros_like(own.counts)
    if own.background is None:
        spectrum = field.background_spectrum[index] / field.background_spectrum[index].sum()
        pixels = np.array([one.area for one in own.windows]) / field.sky.pixel**2
        level = field.alignments[index].background
        flat[:, in_band(field.maps.band)] = np.outer(level * pixels, spectrum)
    return flat
