"""The result of `predict_leakage`, and its FITS product."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from jaxleak.infer.maps import brightest, ratio
from jaxleak.io.products import Product, write_product
from jaxleak.io.sky import SkyGrid
from jaxleak.output import PathLike
from jaxleak.summary import as_table, format_summary, plain

VERSION = 1
_STOKES, _LEAKAGE = ("I", "Q", "U"), ("Q_LEAK", "U_LEAK")


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """The expected maps of Stokes I, Q and U in each detector, in counts per pixel.

    Attributes:
        sky: The grid of the maps on the sky.
        du: The detectors' numbers.
        roll: Each detector's position angle (PADYN), in radians.
        stokes: I, Q and U, with the leakage and μ times the source's own polarization.
        leakage: The Q and U of the same source if it were unpolarized.
        mu: The mean modulation factor.
        provenance: The source, the settings and the PSFs' checksums.
    """

    sky: SkyGrid
    du: tuple[int, ...]
    roll: tuple[float, ...]
    stokes: Float[np.ndarray, "du 3 ny nx"]
    leakage: Float[np.ndarray, "du 2 ny nx"]
    mu: float
    provenance: dict[str, Any]

    @property
    def spurious_degree(self) -> Float[np.ndarray, "du ny nx"]:
        """The degree, divided by μ, that the leakage would be taken for."""
        return self._degree(self.stokes, self.leakage)

    def _degree(self, stokes: np.ndarray, leakage: np.ndarray) -> np.ndarray:
        return ratio(np.linalg.norm(leakage, axis=-3), self.mu * stokes[..., 0, :, :])

    def summary(self) -> dict[str, Any]:
        """For each detector, the spurious degree over the brightest 80% of its counts."""
        rows = []
        for index, degree in enumerate(self.spurious_degree):
            counts = self.stokes[index, 0]
            mask = brightest(counts)
            row = {"du": self.du[index], "roll": math.degrees(self.roll[index])}
            row |= {"counts": counts.sum(), "max_spurious_pd": degree[mask].max()}
            rows.append(row | {"mean_spurious_pd": np.average(degree[mask], weights=counts[mask])})
        place = {"ra": self.sky.ra, "dec": self.sky.dec, "shape": self.sky.shape}
        return plain(place | {"pixel": self.sky.pixel, "mu": self.mu, "detectors": rows})

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write a FITS product: the sum of the detectors, and then each one as ``NAME_DU1``."""
        images: dict[str, np.ndarray] = {}
        parts = [("", self.stokes.sum(0), self.leakage.sum(0))]
        parts += zip((f"_DU{du}" for du in self.du), self.stokes, self.leakage, strict=True)
        for suffix, stokes, leakage in parts:
            planes = (*stokes, *leakage, self._degree(stokes, leakage))
            names = (name + suffix for name in (*_STOKES, *_LEAKAGE, "PD_LEAK"))
            images |= zip(names, planes, strict=True)
        summary = self.summary()
        write_product(
            path,
            "prediction",
            VERSION,
            images=images,
            tables={"DETECTORS": as_table(summary["detectors"])},
            units={n: "count" for n in images if "PD" not in n} | {"DETECTORS.roll": "deg"},
            meta={"provenance": self.provenance, "summary": summary},
            sky=self.sky,
            overwrite=overwrite,
        )

    @classmethod
    def from_product(cls, product: Product) -> Self:
        summary = product.meta["summary"]
        du = tuple(row["du"] for row in summary["detectors"])
        roll = tuple(math.radians(row["roll"]) for row in summary["detectors"])
        stokes, leakage = (
            np.array([[product.images[f"{name}_DU{d}"] for name in names] for d in du])
            for names in (_STOKES, _LEAKAGE)
        )
        assert product.sky is not None
        return cls(
            product.sky, du, roll, stokes, leakage, summary["mu"], product.meta["provenance"]
        )

    def __repr__(self) -> str:
        return format_summary(self.summary(), "Prediction")
