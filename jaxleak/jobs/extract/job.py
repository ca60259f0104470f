"""Recover a source's q and u maps from an observation and a sharp image."""

from dataclasses import replace
from typing import Any

import numpy as np
import optax

from jaxleak.errors import InputError
from jaxleak.field.fitting import Field, prepare_field
from jaxleak.field.options import FieldOptions
from jaxleak.io.sky import Center
from jaxleak.jobs.extract.arrays import Settings, extract_scene
from jaxleak.jobs.extract.result import Extraction
from jaxleak.jobs.extract.scene import Scene
from jaxleak.model.expected import image_kernels, kernel_spectra
from jaxleak.model.grid import Grid
from jaxleak.model.params import Scale
from jaxleak.model.response import Response
from jaxleak.model.sky import Image
from jaxleak.summary import plain


def extract_polarization(
    observation: Any,
    *,
    intensity: Any,
    prior: str = "gp",
    prior_weight: float | None = None,
    length: float | None = None,
    systematic: float | None = None,
    method: str = "chi2",
    optimizer: optax.GradientTransformation | None = None,
    samples: int = 48,
    seed: int = 0,
    point_sources: Any = (),
    point_radius: float = 4.0,
    psf: Any = "compact",
    model: str = "taylor",
    scale: Scale = None,
    band: tuple[float, float] | None = None,
    weights: str | None = None,
    pixel: float | None = None,
    size: float | None = None,
    center: Center | None = None,
    fit_roll: bool = False,
) -> Extraction:
    """The source's q and u maps with errors, in the astrometric frame of `intensity`.

    Each segment's offset, blur, flux and background are fitted to its counts first. The keywords
    from `prior` to `seed` are those of `extract`, and the others those of `correct_leakage`.
    """
    settings = Settings(prior, prior_weight, length, systematic, method, optimizer, samples, seed)
    if intensity is None:
        raise InputError("extraction needs a sharp image of the source: give intensity")
    field = prepare_field(observation, FieldOptions.among(locals()))
    if not field.maps.polarized:
        raise InputError("counts images (CMAP) hold no Q and U: give event files or PMAP files")

    scene = _scene(field)
    shape = tuple(np.minimum(field.sky.shape, scene.intensity.shape))
    places: Any = [field.sky.to_offsets(*position) for position in field.point_sources]
    result = extract_scene(scene, settings, shape, places)
    for row in result.point_sources:
        row["ra"], row["dec"] = map(float, field.sky.to_sky(row.pop("west"), row.pop("north")))
    rows = zip(field.segments(), result.detectors, strict=True)
    segments = plain([row | {"chi2_qu": fitted["chi2_qu"]} for row, fitted in rows])
    failed = result.converged and not field.converged
    return replace(
        result,
        converged=result.converged and field.converged,
        status="the fit to the counts did not converge" if failed else result.status,
        detectors=[_detector(segments, du) for du in sorted(set(field.maps.du))],
        segments=segments,
        _net=result.mean_polarization() if samples else {},
        mismatch=np.asarray(field.mismatch),
        sky=replace(field.sky, grid=Grid(shape, field.sky.pixel)),  # type: ignore[arg-type]
        provenance=plain(field.provenance | result.provenance),
    )


def _detector(segments: list[dict[str, Any]], du: int) -> dict[str, Any]:
    """One detector's segments, averaged by their counts."""
    own = [row for row in segments if row["du"] == du and row["chi2_qu"] is not None]
    counts = sum(row["counts"] for row in own)
    chi2 = sum(row["counts"] * row["chi2_qu"] for row in own) / counts if counts else None
    return {"du": du, "counts": counts, "chi2_qu": chi2}


def _scene(field: Field) -> Scene:
    """The field, with each segment's components in units of its whole flux."""
    assert field.intensity is not None
    maps, total = field.maps, field.fluxes.sum(1) + 1e-30
    grid, image = field.sky.grid, Image(field.intensity)
    kernels = [image_kernels(one, image, grid).kernels[0] for one in field.instruments]
    mueller = np.array([kernel_spectra(one, grid, field.intensity.shape) for one in kernels])
    mueller = (
        mueller * (field.fluxes[:, 0] / total).astype(mueller.real.dtype)[:, None, None, None, None]
    )
    shares = field.fluxes[:, 1:] / total[:, None]
    return Scene(
        observed=maps.stokes,
        counts=maps.counts,
        w2=maps.w2 * (maps.exposure > 0),
        exposure=maps.exposure,
        response=Response(mueller, grid, field.intensity.shape),  # type: ignore[arg-type]
        intensity=field.intensity,
        spikes=np.zeros((0, *field.intensity.shape)),
        points=np.asarray(field.components)[:, 1:] * shares[:, :, None, None, None, None],
        background=np.array([sky[-1].level for sky in field.skies]) / total,
    )
