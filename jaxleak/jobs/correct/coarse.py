"""Maps of q and u with no prior: corrected sums in square bins, or smoothed by a Gaussian."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr, ndtri_exp

from jaxleak.field.grids import positive_number
from jaxleak.infer.ellipses import LEAKAGE_KEYS, Ellipse
from jaxleak.infer.maps import Map, ratio
from jaxleak.io.products import Product, write_product
from jaxleak.io.sky import AngleLike, SkyGrid
from jaxleak.io.vectors import Vectors
from jaxleak.model.filters import smoothing_matrix
from jaxleak.model.grid import Grid
from jaxleak.output import PathLike, atomic_file, check_not_input
from jaxleak.summary import format_summary, plain

VERSION = 1
FWHM = math.sqrt(8 * math.log(2))

_SCALES = (15.0, 21.0, 30.0, 45.0, 60.0, 90.0, 120.0, 180.0)  # arcsec
_WANTED = 0.1  # the MDP that half of the flux has at the suggested scale
_MDP = math.sqrt(-2 * math.log(0.01))  # in σ of q
_HOPELESS = 0.6  # an MDP at which 3σ asks for more than synchrotron light can have
_DETECTED = 5.0  # σ of I, below which a bin is left blank
_EXTENSIONS = {
    "intensity": "I",
    "q": "QN",
    "u": "UN",
    "q_err": "QN_ERR",
    "u_err": "UN_ERR",
    "qu_cov": "QU_COV",
    "q_leak": "QN_LEAK",
    "u_leak": "UN_LEAK",
    "q_sys": "QN_SYS",
    "u_sys": "UN_SYS",
    "mdp": "MDP_99",
    "significance": "SIGNIF",
    "significance_after_trials": "SIGNIF_POST",
}
_OF_BEST = (*LEAKAGE_KEYS, "mdp", "significance", "significance_stat", "significance_after_trials")


class NetMaps(NamedTuple):
    """Sums in each pixel, less background and leakage.

    Attributes:
        full: The Q that this I would give if it all had q = 1.
        background_err: The error of each detector's background in Q, which all pixels share.
        gross: I with the background.
    """

    stokes: Float[np.ndarray, "3 ny nx"]
    full: Map
    leakage: Float[np.ndarray, "2 ny nx"]
    systematic: Float[np.ndarray, "2 2 ny nx"]
    background_err: Float[np.ndarray, "du ny nx"]
    gross: Map
    variance: Float[np.ndarray, "3 ny nx"]


@dataclass(frozen=True, eq=False, repr=False)
class CoarseMaps:
    """Maps of q and u in bins, or smoothed. They are NaN where I is not detected at 5σ.

    Attributes:
        sky: The grid of the bins, or that of the correction if the maps are smoothed.
        scale: The side of a bin, or the FWHM of the smoothing, in arcsec.
        smoothed: Whether the maps are smoothed, and not binned.
        intensity: Stokes I without the background, in (weighted) counts.
        q: The corrected Q/I, divided by the source's mean μ. `u` is the same for U.
        q_err: The 1σ statistical error of `q`. `u_err` is that of `u`.
        qu_cov: The covariance of q and u.
        q_leak: The leakage that was removed from `q`. `u_leak` is that of `u`.
        q_sys: The systematic error of `q_leak`. `u_sys` is that of `u_leak`.
        mdp: The minimum detectable polarization, which noise alone exceeds in 1% of such bins.
        significance: The significance of the polarization in Gaussian σ, at a place that was chosen
            beforehand. It includes the systematic error.
        significance_after_trials: The same for a place that was picked from the whole map.
        provenance: The files, cuts and settings.
    """

    sky: SkyGrid
    scale: float
    smoothed: bool
    intensity: Map
    q: Map
    u: Map
    q_err: Map
    u_err: Map
    qu_cov: Map
    q_leak: Map
    u_leak: Map
    q_sys: Map
    u_sys: Map
    mdp: Map
    significance: Map
    significance_after_trials: Map
    provenance: dict[str, Any]

    @property
    def degree(self) -> Map:
        """The polarization degree as a fraction, not debiased."""
        return np.hypot(self.q, self.u)

    @property
    def angle(self) -> Map:
        """The position angle of the electric vector, in radians from north through east."""
        return np.arctan2(self.u, self.q) / 2

    @property
    def significance_stat(self) -> Map:
        """`significance` from the counting errors alone."""
        return _unpolarized(self.q, self.u, self.mdp).significance

    def summary(self) -> dict[str, Any]:
        """The scale, and the place where the polarization is most significant."""
        found = np.isfinite(self.q)
        summary: dict[str, Any] = {"scale": self.scale, "smoothed": self.smoothed}
        if not found.any():
            return summary | {"trials": 0.0}
        at = np.unravel_index(np.nanargmax(self.significance), found.shape)
        ra, dec = self.sky.to_sky(*(axis[at] for axis in self.sky.grid.coordinates()))
        best = Ellipse(*(getattr(self, name)[at] for name in Ellipse._fields)).row()
        best |= {name: getattr(self, name)[at] for name in _OF_BEST}
        width = self.scale / FWHM / self.sky.pixel if self.smoothed else None
        summary["trials"] = _trials(found, _chi2_of(self.significance[at]), width)
        return plain(summary | {"best": {"ra": ra, "dec": dec} | best})

    def _vectors(self, significance: float) -> Vectors:
        """Those above `significance`. With an MDP above 60% there is none: it would be noise."""
        step = max(round(self.scale / 2 / self.sky.pixel), 1) if self.smoothed else 1
        chosen = np.zeros(self.sky.shape, bool)
        row, column = (n // 2 % step for n in self.sky.shape)
        chosen[row::step, column::step] = True
        chosen &= (self.mdp < _HOPELESS) & (self.significance >= significance)
        bars = (
            np.array(self.sky.grid.coordinates())[:, chosen],
            self.degree[chosen],
            self.angle[chosen],
        )
        beam = self.scale if self.smoothed else None
        return Vectors(self.sky, *bars, step * self.sky.pixel, beam, self.provenance.get("band"))

    def save_vectors(
        self,
        path: PathLike,
        overwrite: bool = False,
        *,
        significance: float = 3.0,
        magnetic: bool = False,
    ) -> None:
        """Write the polarization vectors as a DS9 region file. Bins with an MDP above 60% get none.

        Args:
            path: The file to write.
            overwrite: Whether to replace an existing file.
            significance: The threshold of the vectors in Gaussian σ, before trials.
            magnetic: Whether to turn them by 90°, along a synchrotron source's magnetic field.
        """
        vectors = self._vectors(significance)
        full = float(np.clip(vectors.degree.max(initial=0.0).round(2), 0.01, 1.0))
        ends = np.vstack([self.sky.to_sky(*end) for end in vectors.ends(full, magnetic)])
        kind = "magnetic" if magnetic else "electric"
        lines = [
            "# Region file format: DS9 version 4.1",
            f"# jaxleak vectors, format {VERSION}: {kind}, above {significance:g} sigma, "
            f"{vectors.spacing:.1f} arcsec for {full:.0%}",
            "global color=white width=2",
            "icrs",
            *(f"line({','.join(f'{x:.7f}' for x in line)}) # line=0 0" for line in ends.T),
        ]
        check_not_input(path, self.provenance)
        with atomic_file(path, overwrite) as scratch:
            scratch.write_text("\n".join(lines) + "\n", encoding="ascii")

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write a FITS product."""
        images = {extension: getattr(self, name) for name, extension in _EXTENSIONS.items()}
        errors = Ellipse(self.q, self.u, self.q_err, self.u_err, self.qu_cov)
        images |= {"PD": self.degree, "PD_ERR": errors.degree_err}
        images |= {"PA": np.degrees(self.angle), "PA_ERR": np.degrees(errors.angle_err)}
        write_product(
            path,
            "coarse",
            VERSION,
            images=images,
            units={"I": "count", "PA": "deg", "PA_ERR": "deg"},
            meta={"provenance": self.provenance, "summary": self.summary()},
            sky=self.sky,
            overwrite=overwrite,
        )

    @classmethod
    def from_product(cls, product: Product) -> Self:
        assert product.sky is not None
        summary = product.meta["summary"]
        fields: dict[str, Any] = {name: product.images[key] for name, key in _EXTENSIONS.items()}
        fields["provenance"] = product.meta["provenance"]
        return cls(product.sky, summary["scale"], summary["smoothed"], **fields)

    def __repr__(self) -> str:
        return format_summary(self.summary(), "CoarseMaps")


def coarse_maps(
    maps: NetMaps, sky: SkyGrid, scale: AngleLike | None, smooth: bool, provenance: dict[str, Any]
) -> CoarseMaps:
    width = sky.pixel * max(sky.shape)
    if scale is not None:
        return _at_scale(maps, sky, min(positive_number("scale", scale), width), smooth, provenance)
    for scale in [s for s in _SCALES if s <= width / (4 if smooth else 2.9)] or [width / 3]:
        found = _at_scale(maps, sky, scale, smooth, provenance)
        flux = found.intensity * np.isfinite(found.q)
        if flux[found.mdp <= _WANTED].sum() > max(flux.sum(), found.intensity.sum()) / 2:
            break
    return found


def _at_scale(
    maps: NetMaps, sky: SkyGrid, scale: float, smooth: bool, provenance: dict[str, Any]
) -> CoarseMaps:
    width = scale / FWHM / sky.pixel if smooth else None
    if width is not None:
        rows, columns = (smoothing_matrix(n, width) for n in sky.shape)
    else:
        rows, columns, sky = _bins(sky, max(round(scale / sky.pixel), 1))
        scale = sky.pixel
    sums = NetMaps(*(rows @ part @ columns.T for part in maps))
    (intensity, *stokes), full, leakage, systematic, background_err, gross, _ = sums
    in_i, *variance = rows**2 @ maps.variance @ columns.T**2

    found = (intensity > _DETECTED * np.sqrt(in_i)) & (in_i > 0) & (full > 0)
    per_full = np.where(found, ratio(1.0, full), np.nan)  # type: ignore[arg-type]
    noise = np.array(variance) + np.sum(background_err**2, axis=0)
    mean = np.array(stokes) * per_full
    # Q follows the source's own counts, which takes from the error, and not the background's.
    purity = np.clip(ratio(intensity, gross), 0, 1)
    shared = mean * mean[:, None] * (1 - 2 * purity) * ratio(in_i, intensity**2)
    errors = Ellipse.of(mean, np.eye(2)[..., None, None] * noise * per_full**2 + shared)

    mdp = _MDP * np.sqrt(noise.mean(0)) * per_full
    leak = dict(zip(LEAKAGE_KEYS, [*leakage, *np.hypot(*systematic)] * per_full, strict=True))
    before = _unpolarized(errors.q, errors.u, mdp).with_systematics(leak).significance
    before = np.where(found, before, np.nan)
    chi2 = _chi2_of(before)
    return CoarseMaps(
        sky,
        scale,
        smooth,
        intensity,
        **errors._asdict(),
        **leak,
        mdp=mdp,
        significance=before,
        significance_after_trials=_after_trials(chi2, _trials(found, chi2, width)),
        provenance=provenance,
    )


def _unpolarized(q: Map, u: Map, mdp: Map) -> Ellipse:
    """q and u, with the errors that they would have if the source were unpolarized."""
    return Ellipse(q, u, mdp / _MDP, mdp / _MDP, np.zeros(()))


def _bins(sky: SkyGrid, side: int) -> tuple[np.ndarray, np.ndarray, SkyGrid]:
    """An odd number of bins along y and x that cover the map, and their grid."""
    matrices, centre = [], []
    for n in sky.shape:
        count = math.ceil(n / side) | 1
        first = (n - count * side) // 2
        matrices.append(np.equal.outer(np.arange(count), (np.arange(n) - first) // side) * 1.0)
        centre.append((first + (count * side - n) / 2) * sky.pixel)
    grid = Grid((len(matrices[0]), len(matrices[1])), side * sky.pixel)
    return matrices[0], matrices[1], SkyGrid(grid, *map(float, sky.to_sky(*centre[::-1])))


def _trials(found: np.ndarray, chi2: np.ndarray, width: float | None) -> np.ndarray:
    """How many times likelier `chi2` is anywhere among the pixels `found` than in one of them.

    In a map that is smoothed with a σ of `width` pixels, that follows from the expected Euler
    characteristic of a χ² field with two degrees of freedom.
    """
    pixels = max(found.sum(), 1)
    if width is None:
        return np.full(np.shape(chi2), float(pixels))
    edges = sum(np.count_nonzero(np.diff(np.pad(found, 1), axis=axis)) for axis in (0, 1))
    density, chi2 = 1 / (4 * math.pi * width**2), np.maximum(chi2, 3.0)
    along = math.pi / 8 * edges * np.sqrt(density * chi2)
    return np.minimum(1 + along + pixels * density * (chi2 - 1), pixels)


def _after_trials(chi2: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """The Gaussian σ of 1 − (1 − p)^trials, where p = exp(−χ²/2)."""
    single = np.exp(-np.clip(chi2, 1e-9, 60.0) / 2)
    log_p = np.log(-np.expm1(trials * np.log1p(-single))) - np.maximum(chi2 - 60.0, 0) / 2
    return np.abs(ndtri_exp(log_p - math.log(2)))


def _chi2_of(sigma: np.ndarray) -> np.ndarray:
    return -2 * (log_ndtr(-sigma) + math.log(2))
