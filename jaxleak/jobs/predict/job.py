"""The leakage that a point source or an image would show, without an observation."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from jaxleak.errors import InputError
from jaxleak.field.emission import Emission, as_emission, detector_poses, finite_number
from jaxleak.field.grids import choose_sky, image_on_grid, positive_number
from jaxleak.field.instruments import is_circular, pointed, with_stretch, with_zones
from jaxleak.field.options import STRETCH_RANGE
from jaxleak.field.padding import Padding, crop
from jaxleak.field.provenance import model_settings
from jaxleak.infer.maps import ratio
from jaxleak.io.events.columns import as_band
from jaxleak.io.images.sky_image import ImageLike
from jaxleak.io.mission import Roll, as_detectors, warn
from jaxleak.io.psfs.resolve import PSFLike, resolve_psf
from jaxleak.io.psfs.scale import resolve_scale
from jaxleak.io.responses.spectra import read_spectrum
from jaxleak.io.sky import Center, SkyGrid
from jaxleak.jobs.predict.result import Prediction
from jaxleak.model.checks import check_instrument, check_size
from jaxleak.model.expected import expected_maps
from jaxleak.model.instrument import Instrument
from jaxleak.model.params import LeakageParams, Scale, channel_energies, check_model
from jaxleak.model.sky import Image, Point, Source
from jaxleak.output import PathLike
from jaxleak.progress import stage
from jaxleak.summary import plain

SpectrumLike = PathLike | tuple[ArrayLike, ArrayLike] | LeakageParams
_MARGIN = 30.0  # arcsec: the leakage reaches this far beyond the source


def predict_leakage(
    intensity: ImageLike | ArrayLike | None = None,
    *,
    q: ArrayLike | PathLike = 0.0,
    u: ArrayLike | PathLike = 0.0,
    counts: float = 1.0,
    index: float = 2.0,
    spectrum: SpectrumLike | None = None,
    band: tuple[float, float] = (2.0, 8.0),
    roll: Roll = None,
    du: int | Sequence[int] | None = None,
    offset: ArrayLike | Mapping[int, ArrayLike] = (0.0, 0.0),
    blur: float = 0.0,
    psf: PSFLike = "compact",
    model: str = "taylor",
    scale: Scale = None,
    recon: str = "mom",
    pixel: float | None = None,
    size: float | None = None,
    center: Center | None = None,
    pointing: tuple[float, float] | None = None,
    psf_stretch: float | None = None,
    leakage: bool = True,
) -> Prediction:
    """Predict the Stokes I, Q and U that each detector would see, and the leakage in them.

    `correct_leakage` documents `psf`, `model`, `scale`, `pixel`, `size` and `center`.

    Args:
        intensity: An image file, a `SkyImage`, or an array with pixels of `pixel` arcsec at
            `center`. By default, the source is a point.
        q: The source's Q/I: a number, an array of the image's shape, or a FITS image.
        u: The source's U/I, in the same forms.
        counts: The counts of the whole source in each detector, before any vignetting.
        index: The photon index of a power law, which is folded with the built-in effective area.
        spectrum: A spectrum of detected counts to use in place of `index`: a pair of arrays (keV,
            counts), a table or PHA file, or `LeakageParams`.
        band: The (low, high) energies in keV.
        roll: The spacecraft's position angle, or ``{du: PADYN}``, in radians. Without it, the
            spacecraft is at angle zero, and a warning says so.
        du: The detectors. By default, all three are used.
        offset: The offset of the events from the source in arcsec, as (west, north) or ``{du:
            offset}``.
        blur: The σ of a Gaussian aspect blur, in arcsec.
        recon: The track reconstruction: ``"mom"`` (moments) or ``"nn"`` (neural network).
        pointing: The place of the optical axis, in arcsec (west, north) from the map's centre.
            Giving it adds the built-in vignetting.
        psf_stretch: The strength of the PSF's change with energy and off-axis angle, where 1 is
            that of the ground calibration.
        leakage: False leaves the leakage out.

    Returns:
        The `Prediction`, with maps in counts per pixel.
    """
    band, detectors = as_band(band), as_detectors(du)
    counts, index = positive_number("counts", counts), finite_number("index", index, -20, 20)
    strength = finite_number("psf_stretch", psf_stretch or 0.0, *STRETCH_RANGE)
    check_model(model)
    emission = as_emission(intensity, q, u, pixel, center, band)
    image = emission.image
    sky = choose_sky(image, pixel, size, center if image else emission.center, _MARGIN)
    source = _source(emission, sky)
    if strength:
        (source,) = with_zones([source], sky.pixel)
    psfs = {detector: resolve_psf(psf, detector) for detector in detectors}
    if roll is None and not all(map(is_circular, psfs.values())):
        warn("no roll was given, so the spacecraft is at position angle 0: set it with --roll")
    table = (
        None if spectrum is None or isinstance(spectrum, LeakageParams) else _table(spectrum, band)
    )
    if isinstance(spectrum, LeakageParams) and (strength or pointing is not None):
        raise InputError("LeakageParams have no energies: give the spectrum as (keV, counts)")
    energy = channel_energies(band) if table is None else table[0]
    poses = detector_poses(detectors, 0.0 if roll is None else roll, offset, blur)

    maps = []
    with stage("Predicting", len(detectors)) as bar:
        for detector, pose in poses.items():
            own_scale = resolve_scale(scale, psf, detector, recon, model)
            if isinstance(spectrum, LeakageParams):
                params = spectrum
            elif table is None:
                params = LeakageParams.from_power_law(index, recon, band=band, scale=own_scale)
            else:
                params = LeakageParams.from_spectrum(*table, recon=recon, scale=own_scale)
            instrument = Instrument(
                psfs[detector], params, **pose, leakage=float(leakage), model=model
            )
            instrument = with_stretch(pointed(instrument, pointing, energy), detector, strength)
            maps.append(_maps(instrument, source, sky))
            bar.update()
    stokes, unpolarized = counts * np.swapaxes(np.array(maps, float), 0, 1)

    settings = {
        "intensity": image and image.name,
        "q": "array" if np.ndim(q) else q,  # type: ignore[arg-type]
        "u": "array" if np.ndim(u) else u,  # type: ignore[arg-type]
        "counts": counts,
        "polarized": bool(emission.q.any() or emission.u.any()),
        "index": index if spectrum is None else None,
        "band": band,
        "recon": recon,
        "spectrum": vars(spectrum) if isinstance(spectrum, LeakageParams) else table,
        "offset": offset,
        "blur": blur,
        "responses": "built-in",
        "pointing": pointing,
        "psf_stretch": strength,
        "leakage": leakage,
    }
    mu, shares = np.broadcast_arrays(np.atleast_1d(params.mu), params.weight)
    mean_mu = float(np.average(mu, weights=shares))
    provenance = plain(settings | model_settings(psf, psfs, model, own_scale))
    rolls = tuple(pose["roll"] for pose in poses.values())
    return Prediction(sky, detectors, rolls, stokes, unpolarized[:, 1:], mean_mu, provenance)


def _table(
    spectrum: PathLike | tuple[ArrayLike, ArrayLike], band: tuple[float, float]
) -> np.ndarray:
    """The (keV, counts) within `band`, from a file or a pair of arrays."""
    table = read_spectrum(spectrum, band) if isinstance(spectrum, str | os.PathLike) else spectrum
    try:
        energy, counts = np.array(table, float).reshape(len(table), -1)
    except (TypeError, ValueError):
        raise InputError("cannot use that spectrum: give two arrays, keV and counts") from None
    keep = (energy >= band[0]) & (energy <= band[1])
    if not counts[keep].any():
        raise InputError(
            f"the spectrum has no counts from {band[0]:g} to {band[1]:g} keV: widen the band"
        )
    return np.array([energy[keep], counts[keep]])


def _source(emission: Emission, sky: SkyGrid) -> Source:
    """The source at unit flux, on the pixels of `sky`."""
    if (image := emission.image) is None:
        return Point(q=float(emission.q), u=float(emission.u))
    intensity = image_on_grid(image, sky)

    def mean(value: np.ndarray) -> np.ndarray:
        if not value.ndim:
            return value
        # I q may be zero everywhere, which would be taken for a miss.
        raised = replace(image, data=image.data * (2 + value)).resample(sky, intensity.shape)
        return np.clip(ratio(raised, intensity, 2.0) - 2, -1, 1)

    return Image(intensity / image.data.sum(), mean(emission.q), mean(emission.u))


def _maps(instrument: Instrument, source: Source, sky: SkyGrid) -> list[np.ndarray]:
    """I, Q and U with the source's polarization, and without it."""
    check_instrument(instrument.psf, instrument.params, sky.grid, instrument.model)
    check_size(instrument.psf, sky.grid, np.shape(getattr(source, "intensity", ())))
    padding = Padding(sky)
    source = padding.source(source)
    instrument = replace(instrument, pointing=np.asarray(instrument.pointing) - padding.shift)
    unpolarized = replace(source, q=0 * source.q, u=0 * source.u)
    both = (expected_maps(instrument, [one], padding.grid) for one in (source, unpolarized))
    return [crop(maps, sky.shape) for maps in both]
