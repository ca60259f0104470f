"""Describe an observation, and what the jobs will assume of it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import combinations

from jaxleak.errors import InputError
from jaxleak.field.opening import FROM_SUN, open_observation
from jaxleak.io import mission
from jaxleak.io.events import intervals
from jaxleak.io.events.exposure import describe_exposure, edge_of
from jaxleak.io.events.lists import EventFile
from jaxleak.io.events.observation import Observation, ObservationLike
from jaxleak.io.events.segment import Segment, pointings
from jaxleak.io.events.stokes import find_peak, leakage_pattern
from jaxleak.io.fits_files import keyword
from jaxleak.io.maps.binning import StokesMaps
from jaxleak.io.maps.reading import as_events_or_maps
from jaxleak.io.sky import to_offsets
from jaxleak.jobs.info.result import ObservationInfo, Row

_BAND = (2.0, 8.0)


def describe_observation(
    observation: ObservationLike | StokesMaps, *, band: tuple[float, float] | None = None
) -> ObservationInfo:
    """Report what an observation's files hold, and what the jobs will assume.

    Args:
        observation: Archive folders, event files or ixpeobssim's binned maps; or the result of
            `read_observation` or `read_binned`.
        band: The energies in keV of the events that are counted. By default, 2 to 8.

    Returns:
        An `ObservationInfo`, which `print` shows.
    """
    with mission.noted() as doubts:
        data = as_events_or_maps(observation, band)
        if isinstance(data, StokesMaps):
            info = _of_maps(data)
        else:
            info = _of_events(data.select(band=band or _BAND))
        if lacking := sorted({f"DU{row['du']}" for row in info.segments if row["roll"] is None}):
            mission.warn(
                f"the roll of {', '.join(lacking)} is not known: add the attitude files (hk), or "
                "give --roll; --from-counts needs none"
            )
    return replace(info, doubts=tuple(dict.fromkeys([*info.doubts, *doubts])))


def _with_rolls(observation: Observation) -> Observation:
    """Where the Sun and the footprint leave a doubt, the PSF's shape is fitted, as in a job."""
    segments: list[Segment] = []
    for group in pointings(observation.segments):
        part = replace(observation, segments=tuple(observation.segments[n] for n in group))
        if any(
            s.roll is None or (s.roll_origin == FROM_SUN and not s.effects.flown)
            for s in part.segments
            if not s.effects.xpobssim
        ):
            from jaxleak.field.rolls import with_psf_rolls

            with suppress(InputError):  # there may be no events to fit
                part = with_psf_rolls(replace(part, center=part.segments[0].source.position("OBJ")))
        segments += part.segments
    return replace(observation, segments=tuple(segments))


def _of_events(raw: Observation) -> ObservationInfo:
    observation = _with_rolls(open_observation(raw))
    segments = observation.segments
    rows = tuple(_segment(raw, segment) for segment in segments)
    if not any(row["events"] for row in rows):
        mission.warn(str(observation.no_events()))
    _check_clocking(segments)
    files = [s for s in dict.fromkeys(s.source for s in segments) if isinstance(s, EventFile)]
    cuts = list(_cuts(observation.cuts.describe(), "applied"))
    for file in files:
        cuts += _cuts(file.selection.describe(), f"made in {file.path.name}")
    return ObservationInfo(
        observation.object,
        observation.center,
        tuple(_file(part, file) for file in files for part in file.members),
        rows,
        tuple(map(_assumed, segments)),
        tuple(row for segment in segments for row in _inputs(segment)),
        tuple(cuts),
        observation.doubts,
        tuple(screening.describe() for screening in observation._screenings),
        tuple(observation.screened),
        observation,
    )


def _file(file: EventFile, whole: EventFile) -> Row:
    """One file, which may be a part of the list `whole`."""
    dropped = whole.dropped if file is whole.members[0] else {}
    return {
        "du": file.du,
        "file": str(file.path),
        "obs_id": file.obs_id,
        "rows": file.rows,
        **{f"dropped_{reason}": count for reason, count in dropped.items() if count},
        "columns": list(file.optional.values()),
        "barycentred": file.barycentred,
        "creator": keyword(file.headers, "CREATOR"),
    }


def _segment(observation: Observation, segment: Segment) -> Row:
    """`segment` is one of the raw `observation`, as jobs take it."""
    raw = next(
        one
        for one in observation.segments
        if one.source is segment.source and one.roll_window is segment.roll_window
    )
    file, gti = segment.source, raw.gti
    start = mission.date_of(gti[0, 0]) if len(gti) else None
    row = {
        "du": segment.du,
        "obs_id": segment.obs_id,
        "roll": None if segment.roll is None else math.degrees(segment.roll),
        "start": start and f"{start:%Y-%m-%dT%H:%M}",
        "gti": len(gti),
        "livetime": raw.livetime,
        "livetime_screened": segment.livetime,
        "events": sum(map(len, observation.chunks(raw))),
    }
    peak = find_peak(file) if isinstance(file, EventFile) else None
    west, north = map(float, to_offsets(*peak, observation.center)) if peak else (None, None)
    pattern = leakage_pattern(file, segment.recon) if isinstance(file, EventFile) else None
    seen, error = (pattern.value.real, pattern.error) if pattern else (None, None)
    return row | {"peak_west": west, "peak_north": north, "leakage": seen, "leakage_err": error}


def _assumed(segment: Segment) -> Row:
    effects, edge = segment.effects, edge_of(segment)
    return {
        "du": segment.du,
        "recon": segment.recon,
        "edge": effects.edge,
        "half_sides": edge and edge.outline.half_sides,
        "dither": edge.outline.dither if edge else effects.dither,
        "vignetting": effects.vignetting,
        "rmf": effects.rmf,
        "gray_filter": effects.gray_filter,
        "psf_stretch": "measured" if effects.stretch is None else effects.stretch,
        "holds_leakage": effects.leakage and not effects.xpobssim,
        "roll_from": segment.roll_origin,
    }


def _inputs(segment: Segment) -> Iterator[Row]:
    found: list[tuple[str, str | None]] = [("roll", segment.roll_origin or "unknown")]
    found += [("exposure", describe_exposure(segment)["summary"])]
    found += [("exposure map", str(path)) for path in segment.exposure_files]
    if segment.sunlight:
        found += [("eclipses", str(path)) for path in segment.sunlight.files]
    found += segment.responses.names.items()
    if segment.ephemeris:
        found += [("phase", f"ephemeris {segment.ephemeris.describe()}")]
    return ({"du": segment.du, "input": kind, "from": origin} for kind, origin in found if origin)


def _cuts(cuts: Mapping[str, object], origin: str) -> Iterator[Row]:
    return ({"cut": name, "keeps": value, "origin": origin} for name, value in cuts.items())


def _check_clocking(segments: Sequence[Segment]) -> None:
    """The detectors are fixed to one spacecraft, a third of a turn from each other."""
    for a, b in combinations(segments, 2):
        if a.roll is None or b.roll is None or a.du == b.du or a.obs_id != b.obs_id:
            continue
        turn = a.roll + mission.CLOCKING[a.du] - b.roll - mission.CLOCKING[b.du]
        excess = abs(math.degrees(math.remainder(turn, math.tau)))
        if excess > 3 and intervals.overlap(a.gti, b.gti):
            mission.warn(
                f"the rolls of DU{a.du} and DU{b.du} are {excess:.0f} deg from the 120 deg that "
                "the detectors lie apart: check their PADYN and its unit, or give --roll"
            )


def _of_maps(maps: StokesMaps) -> ObservationInfo:
    files, segments, inputs = [], [], []
    for index, (du, roll) in enumerate(zip(maps.du, maps.roll, strict=True)):
        known = (maps.provenance.get("segments") or [{}] * len(maps.du))[index]
        files.append(
            {
                "du": du,
                "file": known.get("file"),
                "kind": known.get("kind"),
                "shape": maps.sky.shape,
            }
            | {"pixel": maps.sky.pixel, "weights": maps.weights}
        )
        segments.append(
            {"du": du, "roll": None if roll is None else math.degrees(roll)}
            | {"events": round(float(maps.counts[index].sum()))}
        )
        origins = {"roll": known.get("roll_from") or "unknown"} | known.get("responses", {})
        inputs += [{"du": du, "input": kind, "from": origin} for kind, origin in origins.items()]
    return ObservationInfo(
        maps.provenance.get("object", ""),
        maps.sky.center,
        tuple(files),
        tuple(segments),
        tuple({"du": du, "recon": recon} for du, recon in zip(maps.du, maps.recon, strict=True)),
        tuple(inputs),
        tuple(_cuts({"band": maps.band}, "applied")),
        (),
    )
