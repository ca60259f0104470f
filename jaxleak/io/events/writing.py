"""Write events in the archive's layout."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path

import numpy as np
from astropy.io import fits
from numpy.typing import ArrayLike

from jaxleak.errors import InputError
from jaxleak.io import mission
from jaxleak.io.events import intervals
from jaxleak.io.events.columns import CHANNELS, Events, as_events
from jaxleak.io.fits_files import header_text, write_fits
from jaxleak.io.folders import run_folder
from jaxleak.io.sky import IXPE_SIDE, Center, PixelFrame, as_center
from jaxleak.output import PathLike

Keywords = Mapping[str, str | float | bool]

FORMAT_VERSION = 1
START = 200_000_000.0
DURATION = 50_000.0
_HOUSEKEEPING_STEP = 10.0  # seconds
_EXTRA = {"phase": "PHASE", "w_nn": "W_NN", "particle": "BG_PROB"}


def write_observation(
    folder: PathLike,
    events_by_du: Mapping[int, Events | Mapping[str, ArrayLike]],
    *,
    center: Center,
    rolls: mission.Roll,
    obs_id: str = "09000001",
    object: str = "SIMULATED",
    gti: ArrayLike | None = None,
    keywords: Keywords | None = None,
    eclipse: np.ndarray | None = None,
    compress: bool = False,
    overwrite: bool = False,
) -> Path:
    """Write ``event_l2`` and, for each detector with a roll, ``hk``, atomically.

    Args:
        folder: The observation's folder.
        events_by_du: As for `Observation.from_arrays`. Events without times are spread evenly
            over the good times. Those beyond the 600² sky pixels are left out.
        center: The (ra, dec) from which the events' offsets count.
        rolls: The spacecraft's position angle, or ``{du: PADYN}``, in radians; or None.
        obs_id: The id in the files' names and headers.
        object: The target's name.
        gti: Good times, shape (n, 2). By default the events' span, or 50 ks in May 2023.
        keywords: More header keywords.
        eclipse: Times in the Earth's shadow, shape (n, 2), for a housekeeping file. They reach
            past the good times on both sides.
        compress: Whether to gzip the files.
        overwrite: Whether to replace the event and attitude files of the same id.
    """
    frame = PixelFrame(as_center(center))
    if not str(obs_id).isascii() or not str(obs_id).isalnum():
        raise InputError(f"cannot use the id {obs_id!r} in file names: give letters and digits")
    lists = {du: as_events(events_by_du[du]) for du in mission.as_detectors(list(events_by_du))}
    times = np.concatenate([events.time for events in lists.values()])
    if gti is None:
        timed = [np.floor(times.min()), np.floor(times.max()) + 1] if times.any() else None
        gti = timed or [START, START + DURATION]
    good = intervals.union(gti)
    if not len(good):
        raise InputError("there is no good time: give pairs (start, stop), the lower first")
    suffix = "_v01.fits.gz" if compress else "_v01.fits"
    kinds = "event_l2/{}_det[123]_evt2", "hk/{}_det[123]_att", "hk/{}_all_adc_0110"
    own = [
        kind.format(f"ixpe{obs_id}") + f"_v01.fits{end}" for kind in kinds for end in ("", ".gz")
    ]
    with run_folder(folder, overwrite, own, alike=["event_l2/*_evt2_*"]) as scratch:
        for du, events in lists.items():
            header = _header(du, str(obs_id), object, frame.center, good, keywords or {})
            stem = f"ixpe{obs_id}_det{du}"
            hdus = [fits.PrimaryHDU(header=header), _event_hdu(events, frame, good, header)]
            hdus.append(_seconds_hdu("GTI", header, START=good[:, 0], STOP=good[:, 1]))
            write_fits(scratch / f"event_l2/{stem}_evt2{suffix}", hdus)
            if (roll := mission.given_roll(rolls, du)) is not None:
                header["PADYN"] = roll, "[rad] position angle of the detector"
                write_fits(scratch / f"hk/{stem}_att{suffix}", [fits.PrimaryHDU(header=header)])
        if eclipse is not None:
            del header["DET*"], header["PADYN*"]
            hdus = [fits.PrimaryHDU(header=header), _housekeeping_hdu(eclipse, good, header)]
            write_fits(scratch / f"hk/ixpe{obs_id}_all_adc_0110{suffix}", hdus)
    return Path(folder).expanduser()


def _header(
    du: int, obs_id: str, name: str, center: Center, gti: np.ndarray, more: Keywords
) -> fits.Header:
    start, stop, ontime = float(gti[0, 0]), float(gti[-1, 1]), intervals.length(gti)
    dates = [(mission.EPOCH + timedelta(seconds=int(t))).isoformat() for t in (start, stop)]
    cards = {"TELESCOP": "IXPE", "INSTRUME": "GPD", "DETNAM": f"DU{du}", "DET_ID": f"DU_FM{du + 1}"}
    cards |= {"OBS_ID": obs_id, "OBJECT": name, "DATE-OBS": dates[0], "DATE-END": dates[1]}
    cards |= {"TIMESYS": "TT", "TIMEUNIT": "s", "TIMEREF": "LOCAL", "FILE_LVL": "LV2"}
    numbers = {"TSTART": start, "TSTOP": stop, "TELAPSE": stop - start, "TIMEZERO": 0.0}
    numbers |= {"ONTIME": ontime, "LIVETIME": ontime, "DEADC": 1.0, "DEADAPP": False}
    numbers |= {"MJDREFI": 57754, "MJDREFF": 0.00080074074074, "FMTVERS": FORMAT_VERSION}
    for kind in ("OBJ", "PNT"):
        numbers |= {f"RA_{kind}": center[0], f"DEC_{kind}": center[1]}
    header = fits.Header()
    for key, value in {**cards, **numbers, **more}.items():
        header[key] = header_text(value) if isinstance(value, str) else value
    return header


def _even_times(gti: np.ndarray, count: int) -> np.ndarray:
    ends = np.cumsum(np.diff(gti).ravel())
    elapsed = (np.arange(count) + 0.5) / max(count, 1) * ends[-1]
    which = np.searchsorted(ends, elapsed, side="right")
    return gti[which, 1] - (ends[which] - elapsed)


def _event_hdu(
    events: Events, frame: PixelFrame, gti: np.ndarray, header: fits.Header
) -> fits.BinTableHDU:
    pixels = np.array(frame.to_pixels(events.x, events.y, frame.center))
    rows = np.flatnonzero(np.all((pixels >= 0.5) & (pixels < IXPE_SIDE + 0.5), axis=0))
    # Events without times come source by source, and must not be in that order in time.
    timed = events.time.any()
    order = np.argsort(events.time[rows], kind="stable") if timed else None
    rows = rows[order] if timed else np.random.default_rng(0).permutation(rows)
    events, count = events[rows], len(rows)
    wcs = frame.header()
    columns = [
        fits.Column("TRG_ID", "J", array=np.arange(count)),
        fits.Column("TIME", "D", "s", array=events.time if timed else _even_times(gti, count)),
        fits.Column("STATUS", "16X", array=np.zeros((count, 16), bool)),
        fits.Column("STATUS2", "16X", array=np.zeros((count, 16), bool)),
        fits.Column("PI", "J", "chan", array=events.channel),
        fits.Column("W_MOM", "E", array=np.ones(count) if events.w_mom is None else events.w_mom),
        fits.Column("X", "E", "pixel", array=pixels[0, rows]),
        fits.Column("Y", "E", "pixel", array=pixels[1, rows]),
        fits.Column("Q", "D", array=events.q),
        fits.Column("U", "D", array=events.u),
    ]
    have = events.columns()
    columns += [fits.Column(name, "E", array=have[k]) for k, name in _EXTRA.items() if k in have]
    hdu = fits.BinTableHDU.from_columns(columns, header.copy(), name="EVENTS")
    keys = {
        "TCTYP": "CTYPE",
        "TCUNI": "CUNIT",
        "TCRPX": "CRPIX",
        "TCRVL": "CRVAL",
        "TCDLT": "CDELT",
    }
    for axis, n in ((1, 7), (2, 8)):
        hdu.header.update({f"{key}{n}": wcs[f"{name}{axis}"] for key, name in keys.items()})
        hdu.header.update({f"TLMIN{n}": 1, f"TLMAX{n}": IXPE_SIDE})
    hdu.header.update(TLMIN5=0, TLMAX5=CHANNELS - 1, RADESYS="ICRS")
    return hdu


def _housekeeping_hdu(
    eclipse: np.ndarray, gti: np.ndarray, header: fits.Header
) -> fits.BinTableHDU:
    """Seconds since the last sunrise and sunset, or less than zero until the next."""
    time = np.arange(gti[0, 0], gti[-1, 1] + _HOUSEKEEPING_STEP, _HOUSEKEEPING_STEP)
    changes = eclipse.ravel()
    following = np.searchsorted(changes, time, side="right")
    since, until = time - changes[following - 1], time - changes[following]
    dark = following % 2 == 1
    to_sun, to_eclipse = np.where(dark, [until, since], [since, until])
    return _seconds_hdu("HK", header, TIME=time, ADSEC2SUN=to_sun, ADSEC2ECL=to_eclipse)


def _seconds_hdu(name: str, header: fits.Header, **columns: np.ndarray) -> fits.BinTableHDU:
    """A table whose columns are all in seconds."""
    made = [fits.Column(key, "D", "s", array=values) for key, values in columns.items()]
    return fits.BinTableHDU.from_columns(made, header.copy(), name=name)
