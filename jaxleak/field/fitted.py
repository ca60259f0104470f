"""The result of the fit that all jobs share. It reads values and errors off that fit."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxleak.field.framing import Shift
from jaxleak.field.setup import MAX_BLUR, Setup
from jaxleak.infer.ellipses import Ellipse
from jaxleak.infer.fitted import LikelihoodFit
from jaxleak.infer.map_fit import MapFit
from jaxleak.infer.maps import deviance, ratio
from jaxleak.infer.misfit import Misfit, Patterns, measure_misfit
from jaxleak.infer.terms import Model
from jaxleak.io.maps.binning import StokesMaps
from jaxleak.io.sky import Center, SkyGrid, as_center
from jaxleak.model.instrument import Instrument
from jaxleak.model.sky import Image, Point, Source

# Arcsec: σ of Gaussians that are about as wide as the PSF's core, and as its wings.
_SURROUNDINGS = (15.0, 30.0)


@dataclass(frozen=True, eq=False, repr=False)
class Field:
    """The maps of n segments, with an instrument and a sky fitted to them.

    With an image or given point sources, each segment's maps have been moved by the whole pixels of
    its offset, into their astrometric frame. Its instrument holds the rest.

    Attributes:
        provenance: Files, cuts and settings.
        roll_err: The error of each roll that was fitted, in radians, or else None.
    """

    setup: Setup
    fit: MapFit
    provenance: dict[str, Any]
    roll_err: tuple[float | None, ...]

    @cached_property
    def best(self) -> LikelihoodFit:
        """Every parameter with its error. `Setup` names them."""
        return self.fit.estimate(np.ones(len(self.shifts), bool)).fit

    @cached_property
    def models(self) -> list[Model]:
        return self.setup.layout.models(self.best.values)

    @property
    def converged(self) -> bool:
        return self.best.converged

    @property
    def sky(self) -> SkyGrid:
        return self.setup.frame.sky

    @property
    def shifts(self) -> list[Shift]:
        return list(self.setup.shifts)

    @property
    def background_is_measured(self) -> bool:
        """Whether the background comes from a region of its own, and not from the maps."""
        return bool(self.setup.measured)

    @property
    def polarized_background(self) -> bool:
        return self.setup.options.polarized_background

    @cached_property
    def sources(self) -> list[Source]:
        """At unit flux: the image, if there is one, and then the points."""
        return [
            one
            if isinstance(one, Image)
            else Point(np.asarray(one.position) + (shape.west, shape.north))
            for one, shape in zip(
                self.setup.frame.sources, (t.shape for t in self.models[0].terms), strict=False
            )
        ]

    @property
    def point_sources(self) -> tuple[Center, ...]:
        """The (ra, dec) of each point source."""
        points = [one for one in self.sources if isinstance(one, Point)]
        return tuple(as_center(self.sky.to_sky(*np.asarray(one.position))) for one in points)

    @property
    def intensity(self) -> Float[np.ndarray, "sy sx"] | None:
        """Shares of the first image's flux, on a grid that is concentric with the maps."""
        return next((np.asarray(s.intensity) for s in self.sources if isinstance(s, Image)), None)

    @cached_property
    def counts(self) -> Float[np.ndarray, "n terms"]:
        """Of each source and of the background, on each segment's map."""
        return np.array([[term.counts for term in model.terms] for model in self.models])

    @cached_property
    def _on_axis(self) -> Float[np.ndarray, "n terms channels"]:
        return np.array([own.flux for own in self.fit.local], float) + 1e-30

    @property
    def fluxes(self) -> Float[np.ndarray, "n sources"]:
        """Counts of each source over the whole sky, on axis and at full exposure."""
        return (self.counts * self._on_axis.sum(-1))[:, :-1]

    @cached_property
    def term_spectra(self) -> Float[np.ndarray, "n terms channels"]:
        """The detected spectrum of each source and of the background, at unit sum."""
        ones = np.ones(self._on_axis.shape[-1])
        drawings = [own.drawings for own in self.fit.problem.segments]
        seen = [[np.asarray(d.throughput) * ones for d in own] for own in drawings]
        spectra = self._on_axis * np.array(seen)
        return spectra / spectra.sum(-1, keepdims=True)

    @property
    def spectra(self) -> Float[np.ndarray, "n sources channels"]:
        """The detected spectrum of each source, in counts on the map."""
        return (self.term_spectra * (self.counts[..., None] + 1e-6))[:, :-1]

    @property
    def background_spectrum(self) -> Float[np.ndarray, "n channels"]:
        return self.term_spectra[:, -1]

    @cached_property
    def mu(self) -> Float[np.ndarray, "n terms channels"]:
        return np.array([[d.mu for d in own.drawings] for own in self.fit.problem.segments], float)

    @cached_property
    def maps(self) -> StokesMaps:
        """The event sums, with the sources' spectrum and μ. Their exposure holds no vignetting."""
        spectrum, maps = self.spectra.sum(1), self.setup.maps
        mu = ratio(np.sum(self.spectra * self.mu[:, :-1], 1), spectrum)
        return replace(maps, spectrum=spectrum, mu=mu) if self.sources else maps

    @cached_property
    def instruments(self) -> list[Instrument]:
        """With the fitted values, the exposure, and the spectrum of all sources on axis."""
        instruments = []
        for s, (model, one) in enumerate(zip(self.models, self.setup.instruments, strict=True)):
            shift = np.multiply(self.shifts[s], self.sky.pixel)
            weight = (self.counts[s, :-1] + 1e-6) @ self._on_axis[s, :-1] + 1e-30
            if one.stretch is not None and "psf_stretch" in model.more:
                strength = float(model.more["psf_stretch"])
                one = replace(
                    one, stretch=one.stretch._replace(strength=strength) if strength else None
                )
            instruments.append(
                replace(
                    one,
                    params=replace(one.params, weight=weight / weight.sum(), mu=self.maps.mu[s]),
                    offset=np.array(model.offset) - shift,
                    pointing=one.pointing - shift,
                    blur=math.sqrt(model.more["blur_variance"]),
                    exposure=self.maps.exposure[s],
                )
            )
        return instruments

    def instrument_of(self, segment: int, source: int) -> Instrument:
        """The instrument of a segment, with the spectrum and μ of one source."""
        one, weight = self.instruments[segment], self._on_axis[segment, source]
        own = {"weight": weight / weight.sum(), "mu": self.mu[segment, source]}
        return replace(one, params=replace(one.params, **own))

    @property
    def background_weights(self) -> Float[np.ndarray, "2 n"]:
        """A background event's mean weight in I, and in Q and U."""
        return np.sum([self.maps.i_weight, self.maps.qu_weight] * self.background_spectrum, -1)

    @cached_property
    def term_maps(self) -> Float[np.ndarray, "n terms maps ny nx"]:
        """Each term's expected counts in each band, and then its Q and U."""
        return np.array([own.maps for own in self.fit.local], float)

    @cached_property
    def expected_counts(self) -> Float[np.ndarray, "n ny nx"]:
        return np.maximum(self.term_maps[:, :, :-2].sum((1, 2)), 0.0)

    @property
    def background_counts(self) -> Float[np.ndarray, "n ny nx"]:
        """The background's part of `expected_counts`."""
        return self.term_maps[:, -1, :-2].sum(1)

    @cached_property
    def term_stokes(self) -> Float[np.ndarray, "n terms 3 ny nx"]:
        """Each term's expected sums I, Q and U, with the events' weights."""
        bands = np.asarray(self.fit.problem.data[0].binning.weights)[:-2].T
        weight = ratio(
            self.term_spectra * self.maps.i_weight[:, None] @ bands, self.term_spectra @ bands
        )
        weighted = np.einsum("ntb,ntbyx->ntyx", weight, self.term_maps[:, :, :-2])
        return np.concatenate([weighted[:, :, None], self.term_maps[:, :, -2:]], 2)

    @cached_property
    def leakage(self) -> Float[np.ndarray, "n 2 ny nx"]:
        """The Q and U that the sources would give if they were unpolarized."""
        zeros = {f"{n}.{name}": 0.0 for n in range(len(self.sources)) for name in "qu"}
        return self.at(self.fit.best.values | zeros).term_stokes[:, :-1, 1:].sum(1)

    def at(self, values: dict[str, Any]) -> "Field":
        """The same model at other `values` of its parameters."""
        if values is self.fit.best.values:
            return self
        best, local = replace(self.fit.best, values=values), self.fit.problem.at(values)
        return replace(self, fit=replace(self.fit, best=best, local=local))

    def polarization(
        self, shares: Float[np.ndarray, " sources"], fit: LikelihoodFit | None = None
    ) -> Ellipse:
        """The mean q and u of the sources with weights `shares`, in `fit` or else in `best`."""
        return self._mean({f"{n}.{{}}": share for n, share in enumerate(shares)}, fit)

    def background_polarization(self, du: int, fit: LikelihoodFit | None = None) -> Ellipse:
        """The Q/I and U/I of detector `du`'s background, not divided by any μ."""
        own = zip(self.setup.labels, self.maps.du, self.counts[:, -1], strict=True)
        return self._mean({f"background.{{}}[{label}]": n for label, d, n in own if d == du}, fit)

    def _mean(self, shares: dict[str, float], fit: LikelihoodFit | None) -> Ellipse:
        fit, weights = fit or self.best, np.array([*shares.values()]) + 1e-30
        names = [pattern.format(stokes) for pattern in shares for stokes in "qu"]
        mix = np.kron(weights / weights.sum(), np.eye(2))
        covariance = mix @ fit.covariance_of(*names) @ mix.T
        mean = mix @ [fit.values[name] for name in names]
        return Ellipse.of(mean, covariance if self.maps.polarized else covariance * np.nan)

    @property
    def wide_blur(self) -> float:
        """The widest blur that clearly exceeds any error of the aspect, in arcsec; or else zero."""
        blur, error = np.array([(s["blur"], s["blur_err"]) for s in self.segments()], float).T
        return float(blur.max(where=blur > np.maximum(MAX_BLUR / 2, 5 * error), initial=0.0))

    @property
    def points_on_maps(self) -> Float[np.ndarray, "points 2"]:
        """Where the point sources' events lie, in arcsec (west, north) of the maps' centre."""
        points = np.array([one.position for one in self.sources if isinstance(one, Point)])
        return points.reshape(-1, 2) + np.array([one.offset for one in self.instruments]).mean(0)

    @property
    def patterns(self) -> Patterns | None:
        """What Q or U would show if an image's polarization differed round a point source.

        That biases the point's own polarization, and so leaves hardly any residual.
        """
        places = self.points_on_maps[..., None, None]
        if self.intensity is None or not len(places):
            return None
        shares = ratio(self.term_maps[:, :, :-2].sum(2), self.expected_counts[:, None])
        each = np.einsum("ntyx,nyx->tyx", shares, self.maps.counts)
        nebula = each[:-1][[isinstance(one, Image) for one in self.sources]].sum(0)
        squares = np.sum((np.array(self.sky.grid.coordinates()) - places) ** 2, 1)
        near = np.vstack([np.exp(-squares / (2 * sigma**2)) for sigma in _SURROUNDINGS])
        return Patterns(each, nebula * near)

    @cached_property
    def counts_misfit(self) -> Misfit:
        """How far the counts alone contradict the model."""
        return measure_misfit(self.maps.counts, self.expected_counts)

    @property
    def mismatch(self) -> Float[np.ndarray, "ny nx"]:
        """Observed less expected counts, over all segments, in σ."""
        return deviance(self.maps.counts.sum(0), self.expected_counts.sum(0))

    @cached_property
    def goodness(self) -> Misfit:
        """The misfit of the counts, and with point sources alone also that of Q and U.

        An image need not be uniformly polarized, as the fit takes it to be.
        """
        if self.intensity is not None:
            return self.counts_misfit
        return stokes_misfit(self.maps, self.expected_counts, self.term_maps[:, :, -2:].sum(1))

    @property
    def misfit(self) -> float:
        """`goodness` in Gaussian σ."""
        return self.goodness.sigma

    def segments(self) -> list[dict[str, Any]]:
        """Each segment's fit as a row of a summary, in arcsec and degrees."""
        origin, errors = (
            np.array(self.sky.to_offsets(*self.setup.frame.reference)),
            self.best.errors,
        )
        each, rows = self._on_axis.sum(-1), []
        for s, (label, model) in enumerate(zip(self.setup.labels, self.models, strict=True)):
            ra, dec = self.sky.to_sky(*(origin + model.offset))
            one, roll = self.instruments[s], (self.maps.roll[s], self.roll_err[s])
            sources = self.best.covariance_of(
                *(f"{n}.counts[{label}]" for n in range(len(self.sources)))
            )
            # The blur is fitted as a variance. Its error is the longer side of that interval.
            ends = one.blur**2 + errors[f"blur_variance[{label}]"] * np.array([-1, 1])
            blur_err = np.abs(np.maximum(ends, 0) ** 0.5 - one.blur).max()
            level = self.counts[s, -1], errors[f"background.counts[{label}]"]
            measured = {
                "west": (model.offset[0], errors.get(f"offset.west[{label}]")),
                "north": (model.offset[1], errors.get(f"offset.north[{label}]")),
                "blur": (one.blur, blur_err if self.setup.options.blur is None else None),
                "flux": (self.fluxes[s].sum(), math.sqrt(each[s, :-1] @ sources @ each[s, :-1])),
                "background": np.multiply(level, each[s, -1]),
                "roll": [None if angle is None else math.degrees(angle) for angle in roll],
                "psf_stretch": (
                    one.stretch.strength if one.stretch else 0.0,
                    errors.get("psf_stretch"),
                ),
            }
            row = {
                "du": self.maps.du[s],
                "counts": round(self.maps.counts[s].sum()),
                "ra": ra,
                "dec": dec,
            }
            for name, (value, error) in measured.items():
                row |= {name: value, f"{name}_err": error}
            rows.append({k: v.item() if hasattr(v, "item") else v for k, v in row.items()})
        return rows


def stokes_misfit(
    maps: StokesMaps,
    counts: Float[np.ndarray, "n ny nx"],
    stokes: Float[np.ndarray, "n 2 ny nx"],
    removed: ArrayLike = 0.0,
    noise: ArrayLike = 0.0,
    patterns: Patterns | None = None,
) -> Misfit:
    """How far `maps` contradict these expected `counts`, and these sums Q and U given the counts.

    Leakage that is `removed` from the observed Q and U adds the variance `noise`.
    """
    mean, seen, w2 = ratio(stokes, counts[:, None]), maps.counts[:, None], maps.w2[:, None]
    variance = np.maximum(2 * w2 - seen * mean**2, w2) + noise * (w2 > 0)
    residuals = maps.stokes[:, 1:] - removed - seen * mean
    return measure_misfit(maps.counts, counts, residuals, variance, patterns)
