"""The Mueller response of a detector, and the maps that it predicts."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxleak.errors import InputError
from jaxleak.model.checks import check_finite, check_instrument, check_size
from jaxleak.model.expected import convolve, expected_maps, kernel_spectra
from jaxleak.model.fourier import lag_grid
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import Instrument, Offset
from jaxleak.model.params import LeakageParams
from jaxleak.model.psf import PSF
from jaxleak.model.render import mueller_kernel
from jaxleak.model.sky import Point
from jaxleak.units import in_unit


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Response:
    """One detector's response, which turns a source's Stokes maps into the observed ones.

    `build_response` makes it, and `predict` applies it.

    Attributes:
        mueller: The Mueller matrix in Fourier space. Leading axes run over detectors.
        grid: The pixels of the observed map.
        source_shape: The shape of the source's maps, which share the grid's centre and pixel size.
    """

    mueller: Complex[Array, "*detectors 3 3 kx ky"]
    grid: Grid = field(metadata={"static": True})
    source_shape: tuple[int, int] = field(metadata={"static": True})


def build_response(
    psf: PSF,
    params: LeakageParams,
    grid: Grid,
    roll: ArrayLike = 0.0,
    offset: Offset = (0.0, 0.0),
    blur: ArrayLike = 0.0,
    model: str = "taylor",
    *,
    source_shape: tuple[int, int] | None = None,
) -> Response:
    """Compute one detector's response, which does not depend on the source.

    It works under ``jit``, ``vmap`` and ``grad`` in every numeric argument, including the PSF.
    `roll` and `blur` are single numbers: use ``jax.vmap`` for many.

    Args:
        psf: The mirror PSF at roll 0.
        params: The reconstruction errors and the modulation factor.
        grid: The pixels of the observed map.
        roll: The detector's ``PADYN``, in radians from north through east.
        offset: Where the events lie relative to the source, in arcsec (west, north).
        blur: The σ of a Gaussian aspect blur, in arcsec.
        model: ``"taylor"`` for the series of Dinsmore & Romani (2024), or ``"exact"`` for all
            orders.
        source_shape: The shape of the source's maps, if it is not that of the grid. A larger one
            lets in the flux from beyond the observed map.

    Returns:
        The `Response` that `predict` takes.
    """
    roll, offset, blur = in_unit(roll, "rad"), in_unit(offset, "arcsec"), in_unit(blur, "arcsec")
    check_instrument(psf, params, grid, model)
    check_finite(roll=roll, offset=offset, blur=blur)
    shape = grid.shape if source_shape is None else Grid(source_shape, grid.pixel).shape
    check_size(psf, grid, shape)
    return _build(Instrument(psf, params, roll, offset, blur, model=model), grid, shape)


def stack_responses(responses: Response | Sequence[Response]) -> Response:
    """Join the responses of several detectors, so that `predict` handles them in one batch.

    Args:
        responses: Responses that were built on the same grid. A single one is returned as it is.

    Returns:
        One `Response` with a leading axis over the detectors.
    """
    if isinstance(responses, Response):
        return responses
    layout = _common_layout(responses)
    return Response(jnp.stack([r.mueller for r in responses]), *layout)


def predict(
    response: Response | Sequence[Response],
    intensity: Float[ArrayLike, "sy sx"],
    q: ArrayLike = 0.0,
    u: ArrayLike = 0.0,
) -> Float[Array, "*detectors 3 ny nx"]:
    """Predict the Stokes I, Q and U maps of an extended source, including the leakage.

    The convolution is linear: flux leaves the map, and none wraps round. Each pixel of the source
    is a point at its centre, and each observed pixel is an integral over its area. With q = u = 0,
    the Q and U of the result are the leakage alone.

    Args:
        response: One response, a stack or a list. The last two add a leading axis to the result.
        intensity: The source's counts in each pixel, before the PSF.
        q: The source's Q/I, as a number or a map. The result contains μ times it.
        u: The source's U/I, likewise.

    Returns:
        The expected I, Q and U in counts per pixel, with the shape (3, ny, nx).
    """
    _, shape = _common_layout([response] if isinstance(response, Response) else response)
    for name, value in (("intensity", intensity), ("q", q), ("u", u)):
        given = getattr(value, "shape", ())
        if given != shape and (given or name == "intensity"):
            raise InputError(
                f"{name} has shape {given}, but the response takes arrays of shape {shape}: "
                "resample it, or give build_response its source_shape"
            )
    check_finite(intensity=intensity, q=q, u=u)
    return _predict(response, *map(_native, (intensity, q, u)))


def predict_point(
    psf: PSF,
    params: LeakageParams,
    grid: Grid,
    q: ArrayLike = 0.0,
    u: ArrayLike = 0.0,
    *,
    roll: ArrayLike = 0.0,
    offset: Offset = (0.0, 0.0),
    blur: ArrayLike = 0.0,
    model: str = "taylor",
) -> Float[Array, "3 ny nx"]:
    """Predict the Stokes I, Q and U maps of a point source, including the leakage.

    The source lies at `offset` from the grid's centre. `predict` describes `q` and `u`, and
    `build_response` the other arguments.

    Returns:
        The expected I, Q and U per pixel for a source of one count, with the shape (3, ny, nx).
    """
    roll, offset, blur = in_unit(roll, "rad"), in_unit(offset, "arcsec"), in_unit(blur, "arcsec")
    check_instrument(psf, params, grid, model)
    check_finite(q=q, u=u, roll=roll, offset=offset, blur=blur)
    check_size(psf, grid)
    instrument = Instrument(psf, params, roll, offset, blur, model=model)
    return expected_maps(instrument, [Point(q=q, u=u)], grid)


@partial(jax.jit, static_argnames="source_shape")
def _build(instrument: Instrument, grid: Grid, source_shape: tuple[int, int]) -> Response:
    kernels = mueller_kernel(instrument, lag_grid(grid, source_shape), (0.0, 0.0))
    return Response(kernel_spectra(kernels, grid, source_shape), grid, source_shape)


@jax.jit
def _predict(
    response: Response | Sequence[Response], intensity: Array, q: Array, u: Array
) -> Array:
    stack = stack_responses(response)
    planes = jnp.stack([intensity, intensity * q, intensity * u]).astype(float)
    return convolve(stack.mueller, planes, stack.grid)


def _native(value: ArrayLike) -> ArrayLike:
    """FITS arrays are big-endian, which JAX refuses."""
    dtype = getattr(value, "dtype", None)
    return value.astype(float) if dtype is not None and not dtype.isnative else value  # type: ignore[union-attr]


def _common_layout(responses: Sequence[Response]) -> tuple[Grid, tuple[int, int]]:
    if not isinstance(responses, Sequence) or not all(isinstance(r, Response) for r in responses):
        raise InputError("expected a Response or a list of them: make them with build_response")
    layouts = {(r.grid, r.source_shape) for r in responses}
    if len(layouts) != 1:
        raise InputError("give at least one response, and build them all on the same grid")
    return layouts.pop()
