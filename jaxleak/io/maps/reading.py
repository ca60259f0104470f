"""Read ixpeobssim's CMAP, PMAP and PMAPCUBE files, and plain images of IXPE's counts."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np
from astropy.io import fits

from jaxleak.errors import InputError
from jaxleak.io import mission
from jaxleak.io.events import archive, intervals
from jaxleak.io.events.attitude import binned_roll
from jaxleak.io.events.columns import CHANNELS, ENERGIES, as_band
from jaxleak.io.events.effects import Switches, read_effects
from jaxleak.io.events.history import Options, recorded_runs
from jaxleak.io.events.observation import Observation, ObservationLike, read_observation
from jaxleak.io.events.survey import time_span
from jaxleak.io.fits_files import Paths, as_list, fits_in, keyword, native, open_fits, read_headers
from jaxleak.io.images.planes import celestial_wcs
from jaxleak.io.images.sky_image import SkyImage
from jaxleak.io.maps.binning import StokesMaps
from jaxleak.io.maps.spectra import model_layer, power_law
from jaxleak.io.responses.caldb import find_responses, ixpeobssim_folder
from jaxleak.io.responses.curves import Responses
from jaxleak.io.responses.gray_filter import check_counts
from jaxleak.io.sky import SkyGrid

POLARIZED = ("PMAP", "PMAPCUBE")
_PLANES = ("I", "Q", "U", "COUNTS", "W2", "MU", "E_MEAN")
_GRID_TOLERANCE = 0.1  # pixels


@dataclass(frozen=True, eq=False)
class _Binned:
    """One file. `maps` are I, Q, U, counts, w2 and w2_i; `channels` are counts, μ and weights."""

    sky: SkyGrid
    band: tuple[float, float]
    weights: str
    responses: Responses
    maps: np.ndarray
    channels: np.ndarray


@dataclass(frozen=True)
class _MapDetector:
    """What the user says of the detector behind a file."""

    du: int
    recon: str
    caldb: Paths | None
    switches: Switches

    def responses(self, header: fits.Header, options: Options) -> Responses:
        """The responses that xpbin weighted the events with, as far as they are known."""
        gray, name = options.get("grayfilter"), options.get("irfname")
        caldb = ixpeobssim_folder() if self.caldb is None and (gray or name) else self.caldb
        headers = [fits.Header({"FILTER": "GRAY" if gray else "", "IRFNAME": name or ""}), header]
        effects = read_effects(headers, self.switches)
        return find_responses(caldb, self.du, self.recon, headers, effects)


def _kind(path: Path) -> str | None:
    """BINALG, or CMAP for a primary image that names one of IXPE's detectors."""
    header = read_headers(path, 1)[0]
    if "BINALG" in header:
        return str(header["BINALG"]).strip().upper()
    ours = not mission.other_mission([header]) and mission.detector([header], path)
    return "CMAP" if ours and header.get("NAXIS") == 2 and not archive.is_exposure(path) else None


def _files(paths: Paths) -> tuple[dict[Path, str], list[Path]]:
    """The binned files with their kinds, and all the others."""
    kinds: dict[Path, str] = {}
    others = []
    for path in archive.unique(paths):
        if path.is_dir():
            files = [] if (path / "event_l2").is_dir() else archive.newest(fits_in(path))
            found = {f: kind for f in files if (kind := _kind(f)) in ("CMAP", *POLARIZED)}
            if found and not any(archive.holds_events(f) for f in files if f not in found):
                kinds |= found
                continue
        elif kind := _kind(path):
            kinds[path] = kind
            continue
        others.append(path)
    return kinds, others


def is_binned(paths: object) -> bool:
    """Whether `paths` name binned files, or a folder with those and no event files."""
    items = as_list(paths)
    names = [item for item in items if isinstance(item, str | os.PathLike)]
    return len(names) == len(items) and bool(_files(names)[0])


def as_events_or_maps(
    given: ObservationLike | StokesMaps, band: tuple[float, float] | None = None
) -> Observation | StokesMaps:
    """`given` itself, or the events or the maps in its files. `band` is as for `read_binned`."""
    if isinstance(given, Observation | StokesMaps):
        return given
    return read_binned(given, band=band) if is_binned(given) else read_observation(given)


def read_binned(
    paths: Paths,
    *,
    roll: mission.Roll = None,
    du: mission.Detectors = None,
    recon: str | None = None,
    caldb: Paths | None = None,
    band: tuple[float, float] | None = None,
    edge: bool | None = None,
    vignetting: bool | None = None,
    rmf: bool | None = None,
    gray_filter: bool | None = None,
) -> StokesMaps:
    """Read one of ixpeobssim's PMAP, PMAPCUBE or CMAP files per detector, as `StokesMaps`.

    The files must share one grid, and attitude files may be listed too. The keywords are those of
    `read_observation`. `band`, in keV, picks whole layers of a cube.

    These files record neither the spectrum nor the variance of Q and U. Both are derived from a
    log-parabola that matches each layer's COUNTS, I, W2, MU and E_MEAN. A CMAP has no energies, and
    is given a photon index of 2 over `band`.
    """
    mission.check_recon(recon)
    recon, band = recon or "mom", None if band is None else as_band(band)
    kinds, attitudes = _files(paths)
    if odd := [path for path in attitudes if path.is_dir() or not archive.is_attitude(path)]:
        raise InputError(
            f"{odd[0]} is not a binned file: give binned files or event files, not both"
        )
    headers = {path: read_headers(path, 1) for path in kinds}
    detectors = {path: mission.require_detector(headers[path], path) for path in kinds}
    files = sorted(
        (p for p in kinds if detectors[p] in mission.as_detectors(du)), key=detectors.__getitem__
    )
    if not files:
        raise InputError(f"no binned file is of detector {du}: choose from those given")
    for a, b in combinations(files, 2):
        spans = [time_span(None, headers[path]) for path in (a, b)]
        apart = all(map(len, spans)) and not intervals.overlap(*spans)
        if detectors[a] == detectors[b] and not apart:
            raise InputError(
                f"{a} and {b} are both of DU{detectors[a]}: name one for each detector"
            )

    switches = Switches(edge=edge, vignetting=vignetting, rmf=rmf, gray_filter=gray_filter)
    parts, described, rolls = [], [], []
    for path in files:
        mission.warn_of_late_du2(headers[path], path)
        detector = _MapDetector(detectors[path], recon, caldb, switches)
        parts.append(_read(path, kinds[path], detector, band))
        _check_alike(parts[0], parts[-1], files[0], path)
        angle = mission.given_roll(roll, detectors[path])
        origin: str | None = "given"
        if angle is None:
            angle, origin = binned_roll(path, headers[path], detectors[path], attitudes)
        rolls.append(angle)
        described.append(
            {"file": str(path), "kind": kinds[path], "du": detectors[path], "recon": recon}
            | {"roll_deg": None if angle is None else math.degrees(angle), "roll_from": origin}
            | {"responses": parts[-1].responses.names}
        )
    first, maps = parts[0], np.stack([part.maps for part in parts])
    spectrum, mu, i_weight, qu_weight = np.stack([part.channels for part in parts], axis=1)
    name = str(keyword(headers[files[0]], "OBJECT") or "")
    return StokesMaps(
        first.sky,
        tuple(detectors[path] for path in files),
        tuple(rolls),
        (recon,) * len(files),
        *(maps[:, :3], maps[:, 3], maps[:, 4], maps[:, 5], np.ones_like(maps[:, 3])),
        *(_energies(first.band), spectrum, mu, i_weight, qu_weight),
        responses=tuple(part.responses for part in parts),
        band=first.band,
        weights=first.weights,
        provenance={"object": name, "segments": described, "cuts": {"band": list(first.band)}}
        | {"weights": first.weights},
        polarized=kinds[files[0]] in POLARIZED,
        obs_id=tuple(mission.observation_id(headers[path], path) for path in files),
    )


def _check_alike(a: _Binned, b: _Binned, first: Path, second: Path) -> None:
    shift = np.hypot(*a.sky.to_offsets(*b.sky.center)) / a.sky.pixel
    same_grid = a.sky.shape == b.sky.shape and np.isclose(a.sky.pixel, b.sky.pixel) and shift < 0.01
    for name, same in (
        ("grid", same_grid),
        ("kind", a.weights == b.weights),
        ("band", a.band == b.band),
    ):
        if not same:
            raise InputError(
                f"{first} and {second} differ in {name}: bin them with the same options"
            )


def _energies(band: tuple[float, float]) -> np.ndarray:
    return ENERGIES[intervals.contains(band, ENERGIES)]


def _grid(header: fits.Header, shape: tuple[int, ...], path: Path) -> SkyGrid:
    image = SkyImage(np.zeros(shape[-2:]), celestial_wcs(header, path))
    if (sky := image.own_grid(_GRID_TOLERANCE)) is None:
        raise InputError(
            f"{path} is not a north-up map of at most 2048 square pixels a side: bin it again"
        )
    return sky


def _read(
    path: Path, kind: str, detector: _MapDetector, band: tuple[float, float] | None
) -> _Binned:
    if kind not in ("CMAP", *POLARIZED):
        raise InputError(f"{path} is a {kind} file, which has no map: give PMAP or event files")
    with open_fits(path) as hdus:
        primary = hdus[0].header
        names = ("PRIMARY",) if kind == "CMAP" else (*_PLANES, "EBOUNDS")
        if lacking := [
            name for name in names if name not in hdus or getattr(hdus[name], "data", None) is None
        ]:
            raise InputError(f"{path} has no data in {lacking[0]}: make it again with xpbin")
        planes = np.array([native(hdus[name].data, float) for name in names[: len(_PLANES)]])
        sky = _grid(hdus[names[0]].header, planes.shape, path)
        if kind in POLARIZED:
            table = hdus["EBOUNDS"].data
            bounds = np.array([table["ENERG_LO"], table["ENERG_HI"]], float).T.round(5)
            planes = planes.reshape(len(_PLANES), len(bounds), *sky.shape)
    if kind in POLARIZED:
        return _polarized(path, primary, sky, planes, bounds, band, detector)
    counts = _checked(path, planes, planes[0])[0]
    responses, band = detector.responses(primary, {}), band or (2.0, 8.0)
    energy, none = _energies(band), np.zeros_like(counts)
    spectrum = counts.sum() * power_law(energy, responses.area(energy), 2.0)
    channels = np.array([spectrum, responses.mu(energy), *np.ones((2, energy.size))])
    maps = np.array([counts, none, none, counts, none, counts])
    return _Binned(sky, band, "none", responses, maps, channels)


def _checked(path: Path, planes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The planes with 0 for NaN in the pixels without counts, where a mean has no value."""
    planes = np.where((counts == 0) & np.isnan(planes), 0, planes)
    if not np.isfinite(planes).all() or counts.min() < 0 or not counts.any():
        raise InputError(f"{path} is empty, or has NaN or negative counts: give xpbin's own output")
    return planes


def _layers(path: Path, bounds: np.ndarray, band: tuple[float, float] | None) -> np.ndarray:
    """The layers within `band`, which must not cut through one."""
    members = np.array([intervals.contains(layer, ENERGIES) for layer in bounds])
    wanted = intervals.contains(band or intervals.ALWAYS, ENERGIES)
    taken = (members & wanted).any(1)
    if not taken.any() or (members[taken] & ~wanted).any():
        edges = ", ".join(f"{edge:.4g}" for edge in np.unique(bounds))
        raise InputError(f"the bands of {path} end at {edges} keV: give two of those as the band")
    return np.flatnonzero(taken)


def _polarized(
    path: Path,
    header: fits.Header,
    sky: SkyGrid,
    planes: np.ndarray,
    bounds: np.ndarray,
    band: tuple[float, float] | None,
    detector: _MapDetector,
) -> _Binned:
    if header.get("LEAKCORR") or header.get("WEIGHTS", "pmap") not in ("pmap", "1/mu"):
        raise InputError(
            f"{path} is already corrected or rescaled: give xpbin's map, or the events"
        )
    layers = _layers(path, bounds, band)
    band = float(bounds[layers, 0].min()), float(bounds[layers, 1].max())
    i, q, u, counts, w2, mean_mu, mean_energy = _checked(path, planes[:, layers], planes[3, layers])
    options = next(iter(recorded_runs(header, "COMMENT", "run with kwargs")), {})
    by_track = bool(options.get("weights"))
    by_area = bool(options.get("acceptcorr", not np.allclose(i, counts)))
    if by_track:
        mission.warn(
            f"{path.name} is weighted by {options.get('weightcol', 'a column')}, for which the "
            "leakage is not calibrated and the errors are rough: compare with an unweighted map"
        )
    responses = detector.responses(header, options)
    energy = _energies(band)
    area = np.maximum(responses.area(energy), 1e-6)
    mu = np.maximum(responses.mu(energy, weighted=by_track), 1e-3)
    weight = 1 / area if by_area else np.ones_like(area)
    # xpbin divides by the area times ⟨W_MOM⟩, and the weighted area is that times ⟨W⟩/⟨W²⟩.
    spread = 1 / np.maximum(responses.area(energy, weighted=True), 1e-6) if by_area else weight

    spectrum, variance = np.zeros_like(energy), np.zeros(sky.shape)
    sums = np.stack([counts, i, w2, mean_mu * i, mean_energy * i], axis=1)
    for layer, totals in zip(bounds[layers], sums, strict=True):
        own = intervals.contains(layer, energy)
        model = model_layer(
            totals, energy[own], area[own], mu[own], weight[own], spread[own] if by_track else None
        )
        spectrum[own], mu[own], weight[own] = model[:3]
        variance += model.w2
    if not spectrum.any():
        raise InputError(
            f"{path} has no events from {band[0]:g} to {band[1]:g} keV: widen the band"
        )
    maps = np.array([i.sum(0), q.sum(0), u.sum(0), counts.sum(0), variance, w2.sum(0)])
    by_channel = np.bincount(np.searchsorted(ENERGIES, energy), spectrum, CHANNELS)
    check_counts(responses, by_channel, f"DU{detector.du}")
    channels = np.array([spectrum, mu, weight, weight / mu])
    return _Binned(sky, band, "pmap" if by_area else "1/mu", responses, maps, channels)
