"""An `Extraction` as a FITS product: its maps, and the posterior behind them."""

import numpy as np

from jaxleak.io.products import Product, write_product
from jaxleak.jobs.extract.conditioning import Information
from jaxleak.jobs.extract.linear import MapData, Unknowns
from jaxleak.jobs.extract.posterior import Posterior
from jaxleak.jobs.extract.result import TABLES, VERSION, Extraction
from jaxleak.jobs.extract.uncertainty import Errors
from jaxleak.model.grid import Grid
from jaxleak.output import PathLike
from jaxleak.summary import as_table

_MAPS = {
    "QN": "q",
    "UN": "u",
    "QN_ERR": "q_err",
    "UN_ERR": "u_err",
    "QUN_COV": "qu_cov",
    "INTENSITY": "intensity",
    "RESOLUTION": "resolution",
    "RESIDUALS": "residuals",
    "I_MISMATCH": "mismatch",
}
_DERIVED = {
    "PD": "degree",
    "PD_ERR": "degree_err",
    "PD_DEBIASED": "degree_debiased",
    "SIGNIF": "significance",
}
_FACTS: tuple[str, ...] = (
    "chi2",
    "converged",
    "status",
    "prior",
    "prior_weight",
    "length",
    "systematic",
    "pixel",
)
_FACTS += TABLES


def write_extraction(result: Extraction, path: PathLike, overwrite: bool) -> None:
    errors, data = result._errors, result._errors.posterior.data
    images = {name: getattr(result, attribute) for name, attribute in (_MAPS | _DERIVED).items()}
    images |= {"PA": np.degrees(result.angle), "PA_ERR": np.degrees(result.angle_err)}
    posterior = {
        "KERNELS": np.array([data.kernels.real, data.kernels.imag]),
        "POINTS": np.asarray(data.points, data.kernels.real.dtype),
        "GAIN": np.asarray(data.gain, data.kernels.real.dtype),
        "EXTENDED": data.intensity,
        "SPIKES": errors.spikes,
        "POWER": errors.posterior.power,
        "FIELD": np.array([errors.source.field, errors.offset.field]),
        "POINT_QU": np.array([errors.source.points, errors.offset.points]),
    }
    write_product(
        path,
        "extraction",
        VERSION,
        images=images,
        arrays={"LOSS": result.history} | {f"POST_{k}": v for k, v in posterior.items()},
        units=dict.fromkeys(images, "") | {"PA": "deg", "PA_ERR": "deg", "RESOLUTION": "arcsec"},
        tables={n.upper(): as_table(rows) for n in TABLES if (rows := getattr(result, n))},
        meta={"provenance": result.provenance, "net": result._net}
        | {name: getattr(result, name) for name in _FACTS},
        sky=result.sky,
        overwrite=overwrite,
    )


def read_extraction(product: Product) -> Extraction:
    stored = {name.removeprefix("POST_"): array for name, array in product.arrays.items()}
    gain, (real, imaginary) = stored["GAIN"], stored["KERNELS"]
    grid = Grid(gain.shape[-2:], product.meta["pixel"])  # type: ignore[arg-type]
    target = product.images["RESIDUALS"]  # only its shape matters from here on
    data = MapData(real + 1j * imaginary, stored["POINTS"], gain, target, stored["EXTENDED"], grid)
    source, offset = map(Unknowns, stored["FIELD"], stored["POINT_QU"])
    posterior = Posterior(data, Information.of(data), stored["POWER"])
    return Extraction(
        **{attribute: product.images[name] for name, attribute in _MAPS.items()},  # type: ignore[arg-type]
        **{name: product.meta[name] for name in _FACTS},
        provenance=product.meta["provenance"],
        _net=product.meta["net"],
        history=stored["LOSS"],
        _errors=Errors(posterior, source, offset, stored["SPIKES"]),
        sky=product.sky,
    )
