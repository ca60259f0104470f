"""Simulate an observation photon by photon, and write it in the archive's layout."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxleak.errors import InputError
from jaxleak.field.emission import Emission, as_emission, detector_poses, finite_number
from jaxleak.io import limits
from jaxleak.io.events.columns import as_band
from jaxleak.io.events.writing import write_observation
from jaxleak.io.mission import Roll, as_detectors
from jaxleak.io.psfs.files import psf_checksum
from jaxleak.io.psfs.resolve import resolve_psf
from jaxleak.io.sky import Center
from jaxleak.model.params import LeakageParams, Scale, modulation_factor
from jaxleak.model.psf import PSF
from jaxleak.output import PathLike, check_output
from jaxleak.photons.draw import Photons, draw_energies, draw_photons
from jaxleak.progress import stage

_FIELD = 13.0  # arcmin: the side of the square that the background fills
_BATCH = 1_000_000


def simulate_observation(
    out: PathLike,
    *,
    counts: float = 100_000,
    q: Any = 0.0,
    u: Any = 0.0,
    intensity: Any = None,
    pixel: float | None = None,
    center: Center | None = None,
    offset: Any = (0.0, 0.0),
    blur: float = 0.0,
    roll: Roll = 0.0,
    du: Any = None,
    index: float = 2.0,
    band: tuple[float, float] = (2.0, 8.0),
    background: float = 0.0,
    background_index: float = 1.0,
    pulsed_fraction: float | None = None,
    psf: Any = "compact",
    recon: str = "mom",
    scale: Scale = None,
    seed: int | None = None,
    obs_id: str = "09000001",
    object: str = "SIMULATED",
    compress: bool = False,
    overwrite: bool = False,
) -> Path:
    """Write event and attitude files of a point source or an image into the folder `out`.

    Each photon gets a position from the mirror PSF, a track angle, and an error along and across
    that track. The Taylor model has no part in it. There is no vignetting and no RMF.

    Args:
        out: The observation's folder, which is returned.
        counts: Photons of the source in each detector. A few fall beyond the sky pixels.
        q: The source's Q/I: a number, an array of the image's shape, or a FITS image.
        u: The source's U/I, likewise.
        intensity: An image file, a `SkyImage`, or an array. By default, a point source.
        pixel: The pixel of an `intensity` array, in arcsec (2.973).
        center: (ra, dec) of the pointing, and of a point source or an array.
        offset: The error of the astrometry, in arcsec (west, north), or ``{du: offset}``.
        blur: σ of the aspect error, in arcsec.
        roll: The spacecraft's position angle, or ``{du: PADYN}``, in radians.
        du: The detectors. By default, all three.
        index: The source's photon index.
        band: Energies in keV.
        background: Flat, unpolarized counts per arcmin² in each detector, over 13′ by 13′.
        background_index: Their photon index.
        pulsed_fraction: Adds a PHASE column, in which the source goes as 1 + f cos 2πφ.
        psf: As for `correct_leakage`.
        recon: ``"mom"``, or ``"nn"``, which adds a W_NN column.
        scale: Factors (a, b) on σ∥ and k∥. By default (1, 1).
        seed: Makes the events repeatable. The headers record it, also if it is not given.
        obs_id: The id in the files' names and headers.
        object: The target's name.
        compress: Whether to gzip the files.
        overwrite: Whether to replace files of the same names.
    """
    check_output(out, overwrite, folder=True)
    band = as_band(band)
    emission = as_emission(intensity, q, u, pixel, center, band)
    counts = round(finite_number("counts", counts, 0))
    flat = round(finite_number("background", background, 0) * _FIELD**2)
    if not counts + flat:
        raise InputError("there is nothing to draw: give some counts, or a background")
    limits.check_events(counts + flat, "the simulation", loaded=True)
    indices = (
        finite_number("index", index, -20, 20),
        finite_number("index", background_index, -20, 20),
    )
    if pulsed_fraction is not None:
        pulsed_fraction = finite_number("pulsed_fraction", pulsed_fraction, 0, 1)
    if seed is None:
        seed = int(np.random.default_rng().integers(2**31))
    elif not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"cannot use {seed!r:.40} as seed: give a whole number, zero or more")

    poses = detector_poses(as_detectors(du), roll, offset, blur)
    psfs = {detector: resolve_psf(psf, detector) for detector in poses}
    errors = partial(LeakageParams.from_spectrum, recon=recon, scale=scale)
    errors(3.0)  # refuses a bad `recon` or `scale` before any work
    keywords: dict[str, Any] = {"SIM_SEED": int(seed), "SIM_CNTS": counts}
    keywords |= {f"PSF_DU{detector}": psf_checksum(one) for detector, one in psfs.items()}

    events = {}
    with stage("Drawing photons", len(poses)) as bar:
        for detector, pose in poses.items():
            rng, parts = np.random.default_rng([seed, detector]), []
            for n in np.diff([*range(0, counts, _BATCH), counts]):
                energy = draw_energies(n, rng, indices[0], band)
                parts.append(_source(emission, psfs[detector], errors(energy), energy, rng, pose))
            parts.append(_background(draw_energies(flat, rng, indices[1], band), rng))
            photons = Photons(*map(np.concatenate, zip(*parts, strict=True)))
            columns = {name: getattr(photons, name) for name in ("x", "y", "energy", "q", "u")}
            if recon == "nn":
                columns["w_nn"] = modulation_factor(photons.energy, recon)
            if pulsed_fraction is not None:
                columns["phase"] = np.append(
                    _phases(counts, pulsed_fraction, rng), rng.random(flat)
                )
            events[detector] = columns
            bar.update()
    with stage("Writing events"):
        return write_observation(
            out,
            events,
            center=emission.center,
            rolls=roll,
            obs_id=obs_id,
            object=object,
            keywords=keywords,
            compress=compress,
            overwrite=overwrite,
        )


def _source(
    emission: Emission,
    psf: PSF,
    params: LeakageParams,
    energy: np.ndarray,
    rng: np.random.Generator,
    pose: dict[str, Any],
) -> Photons:
    x, y, q, u = emission.draw(len(energy), rng)
    position = x + pose["offset"][0], y + pose["offset"][1]
    optics = {"roll": pose["roll"], "blur": pose["blur"], "position": position, "params": params}
    return draw_photons(psf, len(energy), rng, q=q, u=u, energy=energy, **optics)


def _background(energy: np.ndarray, rng: np.random.Generator) -> Photons:
    x, y = rng.uniform(-30 * _FIELD, 30 * _FIELD, (2, len(energy)))
    return Photons(x, y, energy, rng.uniform(0, math.pi, len(energy)))


def _phases(n: int, fraction: float, rng: np.random.Generator) -> np.ndarray:
    """Phases of density 1 + f cos 2πφ; a rejected one takes the place half a turn on."""
    phase = rng.random(n)
    return (phase + 0.5 * (2 * rng.random(n) > 1 + fraction * np.cos(2 * np.pi * phase))) % 1
