"""Write one detector's maps as a PMAP file, which ixpeobssim's classes load."""

from __future__ import annotations

import numpy as np
from astropy.io import fits
from numpy.typing import ArrayLike

from jaxleak.errors import InputError
from jaxleak.io.fits_files import write_fits
from jaxleak.io.maps.binning import StokesMaps
from jaxleak.io.products import primary_hdu
from jaxleak.output import PathLike

FORMAT_VERSION = 1
_UNITS = {"E_MEAN": "keV", "COUNTS": "count", "PA": "deg", "PA_ERR": "deg"}


def write_pmap(
    path: PathLike,
    maps: StokesMaps,
    index: int = 0,
    *,
    stokes: ArrayLike | None = None,
) -> None:
    """Write segment `index` of `maps`, with leakage-corrected sums `stokes` (3, ny, nx) if given.

    Q and U of any weighting are scaled so that Q/I is the source's q, as it is in ixpeobssim's
    files.
    """
    sums = np.asarray(maps.stokes[index] if stokes is None else stokes, float)
    if not maps.polarized or sums.shape != (3, *maps.sky.shape) or not np.isfinite(sums).all():
        raise InputError(f"a PMAP needs finite maps of I, Q and U, of shape {(3, *maps.sky.shape)}")
    weight = maps.spectrum[index] * maps.i_weight[index]
    scale = weight.sum() / (maps.spectrum[index] @ (maps.qu_weight[index] * maps.mu[index]))
    mu, energy = (_mean_map(maps, index, values) for values in (maps.mu[index], maps.energy))
    i, q, u = sums[0], scale * sums[1], scale * sums[2]
    planes = _planes(i, q, u, maps.counts[index], maps.w2_i[index], scale**2 * maps.w2[index], mu)
    planes = {"E_MEAN": energy * (i > 0)} | planes

    primary = primary_hdu("pmap", FORMAT_VERSION, {"inputs": maps.provenance})
    del primary.header["PRODUCT"]
    header = primary.header
    header.update(INSTRUME="GPD", DETNAM=f"DU{maps.du[index]}", BINALG="PMAP")
    header["WEIGHTS"] = maps.weights, "event weights"
    header["LEAKCORR"] = stokes is not None, "polarization leakage has been removed"
    if (roll := maps.roll[index]) is not None:
        header["PADYN"] = float(roll), "[rad] position angle of the detector"
    wcs = maps.sky.header()
    wcs.update(CTYPE3="", CRPIX3=1.0, CRVAL3=0.0, CDELT3=1.0)
    hdus = [primary]
    for name, plane in planes.items():
        hdus.append(fits.ImageHDU(np.array([plane], float), wcs, name=name))
        if name in _UNITS:
            hdus[-1].header["BUNIT"] = _UNITS[name]
    ends = zip(("ENERG_LO", "ENERG_HI"), maps.band, strict=True)
    columns = [fits.Column(name, "E", "keV", array=[end]) for name, end in ends]
    write_fits(path, [*hdus, fits.BinTableHDU.from_columns(columns, name="EBOUNDS")])


def _mean_map(maps: StokesMaps, index: int, values: np.ndarray) -> np.ndarray:
    """Each pixel's weighted mean of a value per channel, from its counts in groups of channels."""
    counts, weight = maps.spectrum[index], maps.i_weight[index]
    overall = np.full(maps.sky.shape, np.average(values, weights=counts * weight))
    if maps.bands is None:
        return overall
    number, *sums = (
        np.bincount(maps.band_of_channel, counts * term, len(maps.bands[index]))
        for term in (1, weight * values, weight)
    )
    top, bottom = (np.tensordot(_ratio(total, number), maps.bands[index], 1) for total in sums)
    return np.where(bottom > 0, _ratio(top, bottom), overall)


def _ratio(top: ArrayLike, bottom: np.ndarray, undefined: float = 0.0) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(bottom.shape, undefined), where=bottom > 0)


def _planes(
    i: np.ndarray,
    q: np.ndarray,
    u: np.ndarray,
    counts: np.ndarray,
    w2_i: np.ndarray,
    w2: np.ndarray,
    mu: np.ndarray,
) -> dict[str, np.ndarray]:
    """The planes after E_MEAN, in ixpeobssim's order, with its values for undefined pixels."""
    from scipy.special import ndtri_exp

    qn, un, n_eff = _ratio(q, i), _ratio(u, i), _ratio(i**2, w2_i)
    pd, unit = np.hypot(qn, un), _ratio(w2, i**2)
    # A few events can give a modulation above 1, which no source has.
    qn_err, un_err, pd_err = (
        np.sqrt(unit * (2 - np.minimum(mu * abs(p), 1) ** 2)) for p in (qn, un, pd)
    )
    log_p = -(_ratio(qn, qn_err) ** 2 + _ratio(un, un_err) ** 2) / 2
    seen = unit > 0
    return {
        "COUNTS": counts,
        "MU": mu * (i > 0),
        "W2": w2_i,
        "N_EFF": n_eff,
        "FRAC_W": _ratio(n_eff, counts),
        "MDP_99": np.minimum(_ratio(4.29 * np.sqrt(w2_i), mu * i, 1.0), 1),
        "I": i,
        "I_ERR": np.sqrt(w2_i),
        "Q": q,
        "Q_ERR": i * qn_err,
        "U": u,
        "U_ERR": i * un_err,
        "QN": qn,
        "QN_ERR": qn_err,
        "UN": un,
        "UN_ERR": un_err,
        "QUN_COV": -unit * mu**2 * qn * un,
        "PD": pd,
        "PD_ERR": pd_err,
        "PA": np.degrees(np.arctan2(un, qn)) / 2,
        "PA_ERR": np.degrees(_ratio(np.sqrt(unit / 2), pd)),
        "P_VALUE": np.where(seen, np.exp(log_p), -1),
        "CONFID": np.where(seen, -np.expm1(log_p), -1),
        "SIGNIF": np.where(seen, -ndtri_exp(log_p - np.log(2)), -1),
    }
