"""The posterior behind an extraction, as the arrays of its FITS product."""

from collections.abc import Mapping

import jax
import numpy as np

from jaxleak.jobs.extract.cells import CellBasis
from jaxleak.jobs.extract.conditioning import Information
from jaxleak.jobs.extract.linear import Unknowns, WhitenedMaps
from jaxleak.jobs.extract.posterior import Posterior
from jaxleak.jobs.extract.uncertainty import Errors
from jaxleak.model.grid import Grid


def posterior_arrays(errors: Errors) -> dict[str, np.ndarray]:
    data = jax.device_get(errors.posterior.data)
    sources = errors.source, errors.offset, *errors.further
    arrays = {
        "KERNELS": np.array([data.kernels.real, data.kernels.imag]),
        "POINTS": np.asarray(data.points, data.kernels.real.dtype),
        "GAIN": np.asarray(data.gain, data.kernels.real.dtype),
        "TARGET": data.target,
        "EXTENDED": errors.extended,
        "SPIKES": errors.spikes,
        "KNOTS": errors.basis.knots,
        "POWER": errors.posterior.power,
        "FIELD": np.array([source.field for source in sources]),
        "POINT_QU": np.array([source.points for source in sources]),
        "JITTER": errors.jitter,
        "LEAKAGE": None if errors.leakage is None else errors.leakage.astype(np.float32),
    }
    return {f"POST_{name}": array for name, array in arrays.items() if array is not None}


def stored_errors(arrays: Mapping[str, np.ndarray], factor: int) -> Errors:
    """The inverse of `posterior_arrays`. Version 1 has no knots, and does not hold the data."""
    stored = {name.removeprefix("POST_"): array for name, array in arrays.items()}
    gain, (real, imaginary), image = stored["GAIN"], stored["KERNELS"], stored["EXTENDED"]
    basis = CellBasis(factor, image.shape, stored.get("KNOTS", np.zeros((0, *image.shape))))
    target = stored.get("TARGET", np.full_like(gain[:, 0], np.nan))
    grid = Grid.of(gain, 1.0)
    data = WhitenedMaps(
        real + 1j * imaginary, stored["POINTS"], gain, target, basis.gather(image), grid
    )
    source, offset, *further = map(Unknowns, stored["FIELD"], stored["POINT_QU"])
    posterior = Posterior(data, Information.of(data), stored["POWER"])
    optional = stored.get("JITTER"), stored.get("LEAKAGE")
    return Errors(posterior, basis, source, offset, image, stored["SPIKES"], further, *optional)
