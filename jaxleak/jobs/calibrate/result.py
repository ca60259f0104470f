"""The result of a sky calibration, and its files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxleak.infer.devices import is_writer
from jaxleak.io.folders import run_folder
from jaxleak.io.products import Product, write_product
from jaxleak.io.psfs.files import psf_checksum, write_psf
from jaxleak.io.psfs.scale import scale_cards
from jaxleak.model.psf import PSF, CompactPSF, ImagePSF
from jaxleak.output import PathLike
from jaxleak.summary import format_summary, plain

VERSION = 3
PRODUCT, REPORT = "calibration.fits", "report.txt"
Row = dict[str, Any]

_NUMBERS = ("psf_stretch", "psf_stretch_err", "misfit")  # since format 2, and the last since 3
_LISTS = ("scales", "detectors", "sources", "cross_validation")
_REPORTED_RADII = (10, 15, 20, 30, 40, 60, 120, 240)


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """Mirror PSFs and leakage scales, fitted to point sources.

    Attributes:
        psfs: The PSF of each detector. Use it together with `scale`.
        scales: For each reconstruction method, that with the most counts first: `a`, `b`, their
            errors and their `correlation`; and `a_counts` and `b_counts`, which the counts give
            with no PSF, with their errors and their `chi2_counts` per pixel. Those are None if the
            model has no leakage, or the counts are too few. With one source and both the PSF and
            the scales fitted, the two estimates are the same.
        detectors: For each detector: the prior's weight and the half-power diameter in arcsec.
        sources: For each source and detector: its fit, and χ² per pixel.
        residuals: Their I, Q and U less the model, in σ, on pixels of `pixel` arcsec.
        encircled: Columns `du` and `radius` (arcsec), with the share of photons inside that
            radius: `observed`, `predicted`, and for the `mirror` alone.
        cross_validation: Each weight that was tried, and how much worse than the best it
            predicted held-out events, in Cash statistic.
        history: For each detector whose PSF was fitted, the loss at each step of the last round.
        status: ``"converged"``, or what went wrong.
        pixel: The width of a pixel of `residuals`, in arcsec.
        provenance: The files, cuts and settings.
        psf_stretch: The strength of the PSF's change with energy and angle that goes with the
            PSFs, and `psf_stretch_err` its error if it was fitted.
        misfit: The goodness of fit within 90 arcsec of all sources, in Gaussian σ. It is None in
            files of release 0.2.0 and earlier.
    """

    psfs: dict[int, PSF]
    scales: list[Row]
    detectors: list[Row]
    sources: list[Row]
    residuals: Float[np.ndarray, "source 3 ny nx"]
    pixel: float
    encircled: dict[str, np.ndarray]
    cross_validation: list[Row]
    history: dict[int, np.ndarray]
    status: str
    provenance: dict[str, Any]
    psf_stretch: float = 0.0
    psf_stretch_err: float | None = None
    misfit: float | None = None

    @property
    def converged(self) -> bool:
        """Whether the fit converged. Do not use the PSFs if it did not."""
        return self.status == "converged"

    @property
    def scale(self) -> tuple[float, float]:
        """(a, b) of the first reconstruction method, as the keyword `scale` takes them."""
        return self.scales[0]["a"], self.scales[0]["b"]

    def summary(self) -> dict[str, Any]:
        """Return the dictionary that ``--json`` prints. Its `a` and `b` are those of `scale`."""
        first = {key: self.scales[0][key] for key in ("a", "b", "a_err", "b_err")}
        head = {"converged": self.converged, **first, "model": self.provenance["model"]}
        return plain(head | {name: getattr(self, name) for name in (*_NUMBERS, *_LISTS[:3])})

    def report(self) -> str:
        """The summary, the encircled energy and the cross-validation, as text."""
        table = self.encircled
        shown = np.flatnonzero(np.isin(table["radius"], _REPORTED_RADII))
        rows = [{name: column[row] for name, column in table.items()} for row in shown]
        more = {"encircled energy": rows, "cross-validation": self.cross_validation}
        title = f"jaxleak calibration, format {VERSION}: {self.status}"
        return format_summary(self.summary() | {k: v for k, v in more.items() if v}, title) + "\n"

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write a folder of ``PSF_MMA{1,2,3}.fits``, ``report.txt`` and ``calibration.fits``.

        The folder can be given as `psf` to any job, which then also uses the fitted scales. A
        `path` that ends in ``.fits`` gets only the last file, which `jaxleak.load` opens.

        Args:
            path: The folder, or the FITS file, to write.
            overwrite: Whether to replace existing files.
        """
        if not is_writer():
            return
        if Path(path).suffix.lower() == ".fits":
            self._write_product(path, overwrite)
            return
        scales = {row["recon"]: (row["a"], row["b"]) for row in self.scales}
        cards = scale_cards(self.provenance["model"], scales)
        cards["STRETCH"] = self.psf_stretch, "strength of the stretch in the calibration"
        cards["CONVERGD"] = self.converged, "whether the calibration converged"
        with run_folder(path, overwrite, ["PSF_MMA[123].fits"], self.provenance) as folder:
            for du, psf in self.psfs.items():
                write_psf(folder / f"PSF_MMA{du}.fits", psf, du, cards=cards)
            self._write_product(folder / PRODUCT, False)
            (folder / REPORT).write_text(self.report(), "utf-8", "backslashreplace")

    def _write_product(self, path: PathLike, overwrite: bool) -> None:
        arrays: dict[str, ArrayLike | None] = {"RESIDUALS": self.residuals}
        layouts = {}
        for du, psf in self.psfs.items():
            names = ("image",) if isinstance(psf, ImagePSF) else ("gaussians", "wings")
            arrays |= {f"{name.upper()}{du}": getattr(psf, name) for name in names}
            arrays[f"LOSS{du}"] = self.history.get(du)
            layouts[du] = psf.pixel, psf.includes_blur, psf_checksum(psf)
        fields = ("provenance", "status", "pixel", *_NUMBERS, *_LISTS)
        meta = {name: getattr(self, name) for name in fields}
        write_product(
            path,
            "calibration",
            VERSION,
            arrays=arrays,
            tables={"ENCIRCLED": self.encircled},
            units={"RESIDUALS": "sigma", "ENCIRCLED.radius": "arcsec"},
            meta=plain(meta | {"psfs": layouts}),
            overwrite=overwrite,
        )

    @classmethod
    def from_product(cls, product: Product) -> Self:
        meta, arrays = dict(product.meta), product.arrays
        psfs: dict[int, PSF] = {
            int(du): ImagePSF(arrays[f"IMAGE{du}"], pixel, blurred)
            if f"IMAGE{du}" in arrays
            else CompactPSF(arrays[f"GAUSSIANS{du}"], arrays[f"WINGS{du}"], pixel, blurred)
            for du, (pixel, blurred, _) in meta.pop("psfs").items()
        }
        return cls(
            psfs=psfs,
            residuals=arrays["RESIDUALS"],
            encircled=product.tables["ENCIRCLED"],
            history={du: arrays[f"LOSS{du}"] for du in psfs if f"LOSS{du}" in arrays},
            **meta,
        )

    def __repr__(self) -> str:
        return format_summary(self.summary(), "Calibration")
