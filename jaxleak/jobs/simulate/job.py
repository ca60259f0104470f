"""Simulate an observation photon by photon, and write it in the archive's layout."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jaxleak.errors import InputError
from jaxleak.field.emission import as_emission, detector_poses, finite_number
from jaxleak.io import limits
from jaxleak.io.events.columns import as_band
from jaxleak.io.events.effects import Effects
from jaxleak.io.events.writing import DURATION, START, write_observation
from jaxleak.io.images.sky_image import SkyImage
from jaxleak.io.mission import Roll, as_detectors
from jaxleak.io.psfs.files import psf_checksum
from jaxleak.io.psfs.resolve import PSFLike, resolve_psf
from jaxleak.io.sky import Center, to_sky
from jaxleak.jobs.simulate.events import BackgroundPart, SimulatedDetector, count, pulse_phases
from jaxleak.model.detector import DITHER
from jaxleak.model.params import LeakageParams, Scale, channel_energies, modulation_factor
from jaxleak.output import PathLike, check_output
from jaxleak.photons.draw import drawn_share
from jaxleak.photons.flight import (
    BACKGROUND_RATE,
    EventSpectrum,
    Flight,
    background_area,
    background_shares,
    eclipses,
)
from jaxleak.progress import stage
from jaxleak.units import in_unit

Pairs = ArrayLike | Mapping[int, ArrayLike]
"""Two numbers for all detectors, or two for each."""

_FARTHEST = 600.0  # arcsec, of the pointing from the target


def simulate_observation(
    out: PathLike,
    *,
    counts: float = 100_000,
    q: ArrayLike | PathLike = 0.0,
    u: ArrayLike | PathLike = 0.0,
    intensity: SkyImage | PathLike | ArrayLike | None = None,
    pixel: float | None = None,
    center: Center | None = None,
    offset: Pairs = (0.0, 0.0),
    blur: float = 0.0,
    roll: Roll = 0.0,
    du: int | Sequence[int] | None = None,
    index: float = 2.0,
    band: tuple[float, float] = (2.0, 8.0),
    background: float = 0.0,
    background_index: float = 1.0,
    pulsed_fraction: float | None = None,
    psf: PSFLike = "compact",
    recon: str = "mom",
    scale: Scale = None,
    seed: int | None = None,
    obs_id: str = "09000001",
    object: str = "SIMULATED",
    compress: bool = False,
    overwrite: bool = False,
    flux: float | None = None,
    exposure: float | None = None,
    as_flown: bool = False,
    edge: bool | None = None,
    dither: float | None = None,
    pointing: ArrayLike = (0.0, 0.0),
    vignetting: bool | None = None,
    rmf: bool | None = None,
    gray_filter: bool = False,
    psf_stretch: float | None = None,
    leakage: bool = True,
    background_rate: float | None = None,
    background_modulation: Pairs = (0.0, 0.0),
    background_slope: float = 0.0,
    sunlit_background: float = 0.0,
    sunlit_index: float = 4.0,
    sunlit_modulation: Pairs = (0.0, 0.0),
    lost_aspect: ArrayLike = (),
    drift: float = 0.0,
    flares: ArrayLike = (),
    rim: float = 0.0,
) -> Path:
    """Write event and attitude files of a point source or an image into the folder `out`.

    Each photon gets a position from the mirror PSF, a track angle, and an error along and across
    that track. The Taylor model has no part in it. All other effects are drawn only on request,
    and the headers record which.

    Args:
        out: The observation's folder, which is returned.
        counts: Events of the source in each detector. A few fall beyond the sky pixels.
        q: The source's Q/I: a number, an array of the image's shape, or a FITS image.
        u: The source's U/I, likewise.
        intensity: An image file, a `SkyImage`, or an array. By default, a point source.
        pixel: The pixel of an `intensity` array, in arcsec (2.973).
        center: (ra, dec) of the target: of a point source or an array.
        offset: The error of the astrometry, in arcsec (west, north), or ``{du: offset}``.
        blur: σ of the aspect error, in arcsec.
        roll: The spacecraft's position angle, or ``{du: PADYN}``, in radians.
        du: The detectors. By default, all three.
        index: The source's photon index.
        band: Energies in keV.
        background: Counts per arcmin² in each detector. Without an edge they fill 13′ by 13′.
        background_index: Their photon index.
        pulsed_fraction: Adds a PHASE column, in which the source goes as 1 + f cos 2πφ.
        psf: As for `correct_leakage`.
        recon: ``"mom"``, or ``"nn"``, which adds a W_NN column.
        scale: The leakage scales (a, b), which multiply σ∥ and k∥. By default (1, 1).
        seed: Makes the events repeatable. The headers record it, also if it is not given.
        obs_id: The id in the files' names and headers.
        object: The target's name.
        compress: Whether to gzip the files.
        overwrite: Whether to replace files of the same names.
        flux: In place of `counts`: the source's flux in `band`, in erg/cm²/s.
        exposure: In seconds. By default 50 ks.
        as_flown: Turns on `edge`, `dither`, `vignetting`, `rmf`, `psf_stretch` and, if there is no
            `background`, `background_rate`, each as it is in flight, unless it is given.
        edge: Whether the detector has its edge, which turns with it and follows the dither.
        dither: The amplitude of the dither in arcsec; 96 in flight.
        pointing: Where the optical axis is, in arcsec (west, north) of the target.
        vignetting: Whether the area falls off axis.
        rmf: Whether energies are redistributed. `band` is then of measured energies.
        gray_filter: Whether the gray filter is in.
        psf_stretch: The PSF's change with energy and angle: 0 is none, and 1 is that of the
            ground calibration.
        leakage: If False, the errors of position are unrelated to the tracks' angles.
        background_rate: A background with the spectrum seen in flight, in counts/s/arcmin² from
            2 to 8 keV; 1.15e-3 in flight.
        background_modulation: The mean (Q, U) of the events of both backgrounds, not divided by μ,
            or ``{du: (Q, U)}``.
        background_slope: Their radial gradient g: they go as 1 + g r / 341″, at a distance r from
            the detector's centre.
        sunlit_background: Counts per arcmin² that come only in sunlight. A housekeeping file then
            tells the eclipses.
        sunlit_index: Their photon index.
        sunlit_modulation: As `background_modulation`, for them.
        lost_aspect: Rows of (start, stop, west, north), in seconds from the start and arcsec. The
            image moves that far in the first quarter of the time, stays, and jumps back.
        drift: The image circles once an orbit, with this rms along each axis, in arcsec.
        flares: Rows of (start, stop, rate), in seconds from the start and as `background_rate`.
            Each adds that background for that time.
        rim: Spurious modulation, as the mean of cos 2ψ at the detector's edge; at most 0.5. It
            falls by e in each 60″ inwards, and is subtracted from Q and U as in flight. It also
            lowers the polarization of a source that lies there.
    """
    check_output(out, overwrite, folder=True)
    band, detectors = as_band(band), as_detectors(du)
    dither, pointing = in_unit(dither, "arcsec"), in_unit(pointing, "arcsec")
    exposure, flux = in_unit(exposure, "s"), in_unit(flux, "erg / (cm2 s)")
    emission = as_emission(intensity, q, u, pixel, center, band)
    effects = Effects(
        edge=bool(as_flown if edge is None else edge),
        vignetting=bool(as_flown if vignetting is None else vignetting),
        rmf=bool(as_flown if rmf is None else rmf),
        gray_filter=bool(gray_filter),
        leakage=bool(leakage),
        stretch=finite_number(
            "psf_stretch", as_flown if psf_stretch is None else psf_stretch, 0, 3
        ),
        dither=finite_number("dither", DITHER * as_flown if dither is None else dither, 0, 200),
    )
    seconds = DURATION if exposure is None else finite_number("exposure", exposure, 1, 1e8)
    index = finite_number("index", index, -20, 20)
    spectrum = EventSpectrum.power_law(index, band, effects.rmf, effects.gray_filter)
    if flux is None:
        expected = finite_number("counts", counts, 0)
    else:
        expected = finite_number("flux", flux, 0, 1e-5) * seconds * spectrum.rate.sum()

    if background_rate is None:
        background_rate = BACKGROUND_RATE if as_flown and not background else 0.0
    area = background_area(effects.edge)
    modulation = _modulations("background_modulation", background_modulation, detectors)
    slope = finite_number("background_slope", background_slope, -0.6, 10)
    backgrounds = [
        BackgroundPart(
            *_power_law("background", background, background_index, band, area), modulation, slope
        )
    ]
    if rate := finite_number("background_rate", background_rate, 0):
        backgrounds.append(
            BackgroundPart(*_as_in_flight(rate * seconds * area, band), modulation, slope)
        )
    if sunlit_background:
        solar = _power_law("sunlit_background", sunlit_background, sunlit_index, band, area)
        modulation = _modulations("sunlit_modulation", sunlit_modulation, detectors)
        backgrounds.append(BackgroundPart(*solar, modulation, sunlit=True))
    for start, stop, rate in (flares := _stretches("flares", flares, "rate", seconds)):
        flare = _as_in_flight(finite_number("rate", rate, 0) * (stop - start) * area, band)
        backgrounds.append(BackgroundPart(*flare, modulation, span=(START + start, START + stop)))
    lost = _stretches("lost_aspect", lost_aspect, "west, north", seconds)
    drift = finite_number("drift", in_unit(drift, "arcsec"), 0, 100)
    rim = finite_number("rim", rim, 0, 0.5)
    others = sum(part.counts for part in backgrounds)
    if not round(expected) + others:
        raise InputError("there is nothing to draw: give some counts, or a background")
    limits.check_events(round(expected) + others, "the simulation", loaded=True)
    if pulsed_fraction is not None:
        pulsed_fraction = finite_number("pulsed_fraction", pulsed_fraction, 0, 1)
    seed, axis = _as_seed(seed), _pair("pointing", pointing, _FARTHEST)

    poses = detector_poses(detectors, roll, offset, blur)
    psfs = {number: resolve_psf(psf, number) for number in detectors}
    errors = partial(LeakageParams.from_spectrum, recon=recon, scale=scale)
    errors(3.0)  # refuses a bad `recon` or `scale` before any work
    span = (START, START + seconds)
    timed = effects.dither or sunlit_background or exposure is not None
    timed = timed or len(lost) or len(flares) or drift

    events = {}
    with stage("Drawing photons", len(poses)) as bar:
        for number, pose in poses.items():
            rng = np.random.default_rng([seed, number])
            middle = complex(*(axis + pose["offset"]))
            detector = SimulatedDetector(
                du=number,
                psf=psfs[number],
                flight=Flight(
                    pose["roll"], middle, effects.dither, effects.edge, effects.vignetting
                ),
                offset=pose["offset"],
                blur=pose["blur"],
                effects=effects,
                span=span if timed else None,
                errors=errors,
                rng=rng,
            )
            if flux is None:
                source = detector.collect(emission, spectrum, round(expected))
            else:
                photons = rng.poisson(expected * drawn_share(detector.psf))
                source = detector.observe(emission, spectrum, photons)
            parts = source + [detector.background(part) for part in backgrounds]
            columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
            columns = detector.with_faults(columns, lost, drift, rim)
            true = columns.pop("true")
            if recon == "nn":
                columns["w_nn"] = modulation_factor(true, recon)
            if pulsed_fraction is not None:
                pulse = pulse_phases(count(source), pulsed_fraction, rng)
                columns["phase"] = np.append(pulse, rng.random(others))
            events[number] = columns
            bar.update()

    keywords = {"SIM_SEED": seed, **effects.keywords()}
    keywords |= {"SIM_CNTS": round(expected)} if flux is None else {"SIM_FLUX": float(flux)}
    keywords |= {f"PSF_DU{number}": psf_checksum(one) for number, one in psfs.items()}
    if axis.any():
        ra, dec = to_sky(axis[0], axis[1], emission.center)
        keywords |= {"RA_PNT": float(ra), "DEC_PNT": float(dec)}
    with stage("Writing events"):
        return write_observation(
            out,
            events,
            center=emission.center,
            rolls=roll,
            obs_id=obs_id,
            object=object,
            gti=span,
            keywords=keywords,
            eclipse=eclipses(*span) if sunlit_background else None,
            compress=compress,
            overwrite=overwrite,
        )


def _power_law(
    name: str, density: float, index: float, band: tuple[float, float], area: float
) -> tuple[int, EventSpectrum]:
    """The counts and the spectrum of a background of X-rays."""
    counts = round(finite_number(name, density, 0) * area)
    return counts, EventSpectrum.power_law(finite_number("index", index, -20, 20), band)


def _as_in_flight(counts: float, band: tuple[float, float]) -> tuple[int, EventSpectrum]:
    """The counts and the spectrum in `band` of the background that has `counts` in 2 to 8 keV."""
    energy, share = channel_energies(band), background_shares(band)
    return round(counts * share.sum()), EventSpectrum(energy, energy, share)


def _stretches(name: str, given: ArrayLike, more: str, seconds: float) -> np.ndarray:
    """Rows of a start, a stop and the numbers that `more` names."""
    values = np.array([finite_number(name, value) for value in np.ravel(np.array(given, object))])
    width = 3 + more.count(",")
    rows = values[: values.size // width * width].reshape(-1, width)
    start, stop = rows.T[:2]
    if rows.size < values.size or not np.all((start >= 0) & (start < stop) & (stop <= seconds)):
        raise InputError(
            f"cannot use {given!r:.60} as {name}: give rows of (start, stop, {more}), with times "
            f"from 0 to {seconds:g} s"
        )
    return rows


def _pair(name: str, given: ArrayLike, longest: float) -> np.ndarray:
    pair = np.array([finite_number(name, value) for value in np.ravel(np.array(given, object))])
    if pair.shape != (2,) or np.hypot(*pair) > longest:
        raise InputError(
            f"cannot use {given!r:.60} as {name}: give two numbers, of length {longest:g} at most"
        )
    return pair


def _modulations(name: str, given: Pairs, detectors: tuple[int, ...]) -> dict[int, np.ndarray]:
    if not isinstance(given, Mapping):
        given = dict.fromkeys(detectors, given)
    as_detectors(list(given) or None)
    return {du: _pair(name, given.get(du, (0, 0)), 1) for du in detectors}


def _as_seed(seed: int | None) -> int:
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"cannot use {seed!r:.40} as seed: give a whole number, zero or more")
    return int(seed)
