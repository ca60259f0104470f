"""Stokes spectra with their responses, and the folder of files that holds them."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from astropy.io import fits
from jaxtyping import Bool, Float

from jaxleak.errors import InputError
from jaxleak.field.from_counts import leakage_row
from jaxleak.infer.ellipses import Ellipse
from jaxleak.infer.maps import ratio
from jaxleak.io.events import intervals
from jaxleak.io.events.columns import ENERGIES
from jaxleak.io.folders import run_folder
from jaxleak.io.products import Product, write_product
from jaxleak.jobs.spectra import ogip
from jaxleak.jobs.spectra.errors import expected_errors
from jaxleak.model.detector import Rmf
from jaxleak.output import PathLike
from jaxleak.summary import format_summary, plain

VERSION = 2
WHOLE = "spectra.fits"
"""The file in the folder from which `jaxleak.load` reads everything back."""

_STOKES = "IQU"
_ENDINGS = "pha1.fits", "pha1q.fits", "pha1u.fits"
_LONGEST_STEM = 40


class Rates(NamedTuple):
    """I, Q and U of a region in counts per second, and its exposed area in arcsec²."""

    rate: Float[np.ndarray, "3 channels"]
    error: Float[np.ndarray, "3 channels"]
    area: float


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """One region in one detector."""

    region: str
    du: int
    exposure: float
    source: Rates
    background: Rates | None
    leakage: Float[np.ndarray, "2 channels"]
    slopes: Float[np.ndarray, "scales 2"]
    mu: Float[np.ndarray, " channels"]
    rmf: Rmf
    arf: Float[np.ndarray, " energies"]
    mrf: Float[np.ndarray, " energies"]

    @property
    def net(self) -> Rates:
        """`source` less the background."""
        if self.background is None:
            return self.source
        rate, error, area = self.source
        share = area / self.background.area
        return Rates(
            rate - share * self.background.rate,
            np.hypot(error, share * self.background.error),
            area,
        )

    def __repr__(self) -> str:
        return f"Spectrum({self.region}, DU{self.du})"


def in_band(band: Sequence[float] | None) -> Bool[np.ndarray, " channels"]:
    """The channels of `band`, or all."""
    return intervals.contains(np.array(band or intervals.ALWAYS), ENERGIES)


def mean_polarization(
    spectra: Sequence[Spectrum], band: Sequence[float], raw: bool = False
) -> Ellipse:
    """The one q and u that fit the spectra best within `band`; if `raw`, with the leakage in."""
    sums, variance, total = np.zeros(2), np.zeros(2), 0.0
    for one in spectra:
        (rate, error, _), weight = one.net, one.exposure * one.mu * in_band(band)
        sums += (rate[1:] + raw * one.leakage) @ weight
        variance += error[1:] ** 2 @ weight**2
        total += rate[0] @ (weight * one.mu)
    total = total if total > 0 else np.nan
    return Ellipse.of(sums / total, np.diag(variance) / total**2)


@dataclass(frozen=True, eq=False, repr=False)
class Spectra:
    """I, Q and U spectra of each region in each detector, with backgrounds and responses.

    Attributes:
        spectra: An entry for each region and detector, with its `region`, `du` and `exposure` (s).
            Its `source`, `background` and `net` each have the `rate` and 1σ `error` of I, Q and U
            in counts/s, in 375 channels of 0.04 keV, and an `area` in arcsec². `leakage` was
            removed from the rates of Q and U, and `slopes` is the gradient of its sum over the band
            with respect to the scales (a, b). `mu` is each channel's modulation factor, and `arf`
            and `mrf` are in cm² at the `energy` of the `rmf`. Unmixed spectra have no `background`,
            and their rates are what the region's own light leaves in the region.
        flux_share: For each region, the share of the source model's flux that a fit to it measures.
            That is the flux emitted inside it, or all if none is. It is None with no source model.
        converged: Whether the fit of the source model converged.
        provenance: The files, cuts, regions and settings.
        misfit: The goodness of fit of the source model, in Gaussian σ. It is None with no source
            model, with the leakage from the counts alone, and in a file of release 0.2.0.
    """

    spectra: list[Spectrum]
    flux_share: dict[str, float | None]
    converged: bool
    provenance: dict[str, Any]
    misfit: float | None = None

    @property
    def regions(self) -> list[str]:
        """The names of the regions."""
        return list(self.flux_share)

    def of_region(self, region: str | None = None) -> list[Spectrum]:
        """Each detector's spectra of one region, by default the first."""
        name = self.regions[0] if region is None else region
        if name not in self.regions:
            raise InputError(f"there is no region {name!r}: choose from {', '.join(self.regions)}")
        return [one for one in self.spectra if one.region == name]

    def summary(self) -> dict[str, Any]:
        """Each region's counts, q, u and leakage, over all detectors and the band."""
        keys = "leakage_from", "area_of", "weights", "band"
        shown = {key: self.provenance[key] for key in keys}
        return plain(
            {
                "converged": self.converged,
                "misfit": self.misfit,
                **shown,
                "unmixed": self._unmixed,
                "regions": [self._row(name) for name in self.regions],
            }
        )

    @property
    def _unmixed(self) -> bool:
        return self.provenance.get("unmix", False)

    def _row(self, region: str) -> dict[str, Any]:
        own, band = self.of_region(region), self.provenance["band"]
        total, net, modulated = in_band(band) @ sum(
            one.exposure
            * np.array([one.source.rate[0], one.net.rate[0], one.net.rate[0] * one.mu]).T
            for one in own
        )
        found, raw = (mean_polarization(own, band, raw) for raw in (False, True))
        slopes = ratio(np.sum([one.exposure * one.slopes for one in own], 0), modulated)
        removed = np.round([raw.q - found.q, raw.u - found.u], 12) + 0.0
        return {
            "region": region,
            "counts": round(total),
            "background": total - net,
            **{key: getattr(found, key) for key in ("q", "q_err", "u", "u_err")},
            **leakage_row(removed, slopes, np.array(self.provenance["scale_err"])),
            "flux_share": self.flux_share[region],
        }

    def save(self, folder: PathLike, overwrite: bool = False) -> list[dict[str, Any]]:
        """Write the OGIP files into `folder`, and return each spectrum's detector and path.

        A spectrum names its background and responses, which lie beside it, without a folder.
        ``XFLT0001`` gives its Stokes parameter, ``BACKSCAL`` its exposed area in arcsec², and
        ``STOKESWT`` its event weights. Channels outside an energy cut are flagged as bad.
        ``STAT_ERR`` comes from a smooth curve in channels that expect fewer than 100 events, and in
        all channels of unmixed spectra. ``spectra.fits`` holds everything for `load`, with the
        events' own errors.

        With `overwrite`, the files of an earlier run that its ``spectra.fits`` records are removed.
        """
        stems, files = dict(zip(self.regions, _stems(self.regions), strict=True)), []
        earlier, alike = _recorded(Path(folder).expanduser() / WHOLE), ["*_du[123]_*pha1*.fits"]
        with run_folder(folder, overwrite, earlier, self.provenance, alike) as scratch:
            for one in self.spectra:
                names = self._write_ogip(one, scratch, f"{stems[one.region]}_du{one.du}")
                paths = [str(Path(folder).expanduser() / name) for name in names]
                files += [
                    {"region": one.region, "du": one.du, "stokes": stokes, "path": path}
                    for stokes, path in zip(_STOKES, paths, strict=True)
                ]
            self._write_whole(scratch / WHOLE)
        return files

    def _write_ogip(self, one: Spectrum, folder: Path, stem: str) -> list[str]:
        about = self.provenance["detectors"][f"DU{one.du}"]
        cards = {"DETNAM": f"DU{one.du}", "DET_ID": f"DU_FM{one.du + 1}", "FILTER": about["filter"]}
        cards["STOKESWT"] = about["responses_for"], "event weights that the responses hold"
        ogip.write_rmf(folder / f"{stem}.rmf", one.rmf, cards)
        cards["APERTURE"] = one.region
        cards["AREA_OF"] = self.provenance["area_of"], "source that the areas hold for"
        for suffix, area in (("arf", one.arf), ("mrf", one.mrf)):
            ogip.write_area(folder / f"{stem}.{suffix}", one.rmf, area, suffix == "mrf", cards)

        cards |= about["header"] | {"EXPOSURE": (one.exposure, "[s] live time")}
        cards |= {"HDUCLAS2": "NET"} if self._unmixed else {}
        usable, names = in_band(self.provenance["cuts"].get("band")), []
        filled = usable & in_band(self.provenance["band"])
        for stokes, ending in enumerate(_ENDINGS):
            links = {"RESPFILE": f"{stem}.rmf", "ANCRFILE": f"{stem}.{'mrf' if stokes else 'arf'}"}
            links["LEAKFROM"] = self.provenance["leakage_from"]
            files = {f"{stem}_{ending}": (one.source, links)}
            if one.background is not None:
                links["BACKFILE"] = f"{stem}_bkg_{ending}"
                alone = {key: links[key] for key in ("RESPFILE", "ANCRFILE")}
                files[links["BACKFILE"]] = one.background, alone | {"HDUCLAS2": "BKG"}
            for name, ((rate, error, exposed), more) in files.items():
                own = cards | more | {"BACKSCAL": (exposed, "[arcsec**2] exposed area")}
                event = (np.sqrt(2) if stokes else 1) / one.exposure
                error = event * expected_errors(error[stokes] / event, filled, self._unmixed)
                ogip.write_spectrum(folder / name, stokes, rate[stokes], error, usable, own)
            names.append(f"{stem}_{ending}")
        return names

    def _write_whole(self, path: Path) -> None:
        arrays, tables, rows = {}, {}, []
        for number, one in enumerate(self.spectra, 1):
            arrays[f"RMF_DU{one.du}"] = one.rmf.matrix
            channels = {"leakage": one.leakage.T, "mu": one.mu}
            row: dict[str, Any] = {"region": one.region, "du": one.du, "exposure": one.exposure}
            for name, rates in (("source", one.source), ("background", one.background)):
                if rates is not None:
                    channels |= {name: rates.rate.T, f"{name}_err": rates.error.T}
                    row[f"{name}_area"] = rates.area
            areas = {"energy": one.rmf.energy, "width": one.rmf.width}
            tables[f"CHANNELS{number}"] = channels
            tables[f"AREAS{number}"] = areas | {"arf": one.arf, "mrf": one.mrf}
            rows.append(row | {"slopes": one.slopes})
        meta = {"provenance": self.provenance, "converged": self.converged, "misfit": self.misfit}
        meta |= {"flux_share": self.flux_share, "spectra": rows}
        write_product(path, "spectra", VERSION, arrays=arrays, tables=tables, meta=meta)

    @classmethod
    def from_product(cls, product: Product) -> Self:
        spectra = []
        for number, row in enumerate(product.meta["spectra"], 1):
            channels, areas = product.tables[f"CHANNELS{number}"], product.tables[f"AREAS{number}"]
            source, *background = (
                Rates(channels[name].T, channels[f"{name}_err"].T, row[f"{name}_area"])
                for name in ("source", "background")
                if name in channels
            )
            spectra.append(
                Spectrum(
                    region=row["region"],
                    du=row["du"],
                    exposure=row["exposure"],
                    source=source,
                    background=background[0] if background else None,
                    leakage=channels["leakage"].T,
                    slopes=np.array(row["slopes"]),
                    mu=channels["mu"],
                    rmf=Rmf(areas["energy"], areas["width"], product.arrays[f"RMF_DU{row['du']}"]),
                    arf=areas["arf"],
                    mrf=areas["mrf"],
                )
            )
        meta = product.meta
        return cls(
            spectra, meta["flux_share"], meta["converged"], meta["provenance"], meta.get("misfit")
        )

    def __repr__(self) -> str:
        return format_summary(self.summary(), "Stokes spectra")


def _recorded(whole: Path) -> list[str]:
    """The names of the files that were written beside `whole`, if that can be read."""
    try:
        with fits.open(whole) as hdus:
            meta = json.loads("".join(hdus["META"].data["JSON"]))["meta"]
        stems = dict(zip(meta["flux_share"], _stems(meta["flux_share"]), strict=True))
        return [
            f"{stems[row['region']]}_du{row['du']}{end}"
            for row in meta["spectra"]
            for part in ("_", "_bkg_")[: 1 + ("background_area" in row)]
            for end in (".rmf", ".arf", ".mrf", *(part + ending for ending in _ENDINGS))
        ]
    except (OSError, KeyError, TypeError, ValueError):
        return []


def _stems(regions: Sequence[str]) -> list[str]:
    """A name for each region's files, which any fitter and any file system takes."""
    stems: list[str] = []
    for region in regions:
        word = re.sub(r"[^a-z0-9]+", "_", region.lower())[:_LONGEST_STEM].strip("_")
        stem = word if word[:1].isalpha() else f"region{word}"
        while stem in stems:
            stem += f"_{len(stems) + 1}"
        stems.append(stem)
    return stems
