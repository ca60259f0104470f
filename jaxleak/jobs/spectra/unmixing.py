"""The spectra of the light that starts in each region.

In each channel the rates of the windows w are, over the owners o of the light,

    (I, Q, U)_w = Σ_o M_wo · (I, Q, U)_o

with the Mueller matrices M that `aperture` inverts for a band. They are averaged over the photons
that the RMF brings into the channel. All channels are solved with the weights of the whole band.
So the solution is linear in a channel's events, and unbiased however few they are.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxleak.errors import InputError
from jaxleak.field.apertures import WindowSums
from jaxleak.field.unmixing import Owners, least_squares
from jaxleak.infer.maps import ratio
from jaxleak.io.events.columns import CHANNELS
from jaxleak.jobs.spectra.channels import SegmentSpectra, by_channel, detector_response, modulation
from jaxleak.jobs.spectra.result import Rates, Spectrum

_DETECTED = 3.0  # σ of a region's own flux
_ALIKE = 10.0  # the factor by which the other owners may raise the error of a region's flux


def unmixed_spectra(
    names: Sequence[str],
    parts: Sequence[SegmentSpectra],
    flux: Float[np.ndarray, " windows"],
    band: Bool[np.ndarray, " channels"],
    weighted: bool,
) -> list[Spectrum]:
    """One detector's net spectra of the first windows, whose owners the model gives that `flux`.

    Each is what the region's light alone would leave in the region, without leakage.
    """
    sums = WindowSums(*map(sum, zip(*(part.sums for part in parts), strict=True)))  # type: ignore[arg-type]
    seconds, grasp = sum(part.seconds for part in parts), np.sum([p.grasp for p in parts], 0)
    m, regions = len(flux), len(names)
    # From the sums of all regions, the background's too, to the net ones of the windows.
    subtract = np.eye(m, len(grasp))
    subtract[:, m:] -= ratio(grasp[:m, None], grasp[m:])
    net = np.einsum("wr,irc->cwi", subtract, sums.first)
    weight = ratio(sums.first[0].sum(0), sums.counts.sum(0), 1)
    net[..., 0] -= (weight * np.sum([part.flat for part in parts], 0)).T
    noise = np.einsum("wr,iirc->cwi", subtract**2, sums.second)

    # Each owner's I, Q and U are scaled to what it leaves in all windows together.
    mixing, areas = np.zeros((CHANNELS, m, 3, m, 3)), {}
    mu, expected = np.zeros((CHANNELS, m)), np.zeros(m)
    for o in np.flatnonzero(flux).tolist():
        rmf, response, mixed = detector_response(parts, o, weighted)
        mean = by_channel(mixed, mixed[:, o, 0, 0], rmf, net[:, o, 0] * band)
        plain, modulated = mean[..., 0, 0].sum(1), modulation(mean).sum(1)
        mixing[:, :, :, o] = ratio(mean, np.transpose([plain, modulated, modulated])[:, None, None])
        mu[:, o], areas[o] = ratio(modulation(mean[:, o]), mean[:, o, 0, 0]), response[:, o]
        expected[o] = flux[o] * mixed[..., 0, 0].sum()
    expected = np.maximum(expected, 0) / np.maximum(expected, 0).sum()

    variance = noise[band].sum(0)
    unit = np.repeat(expected * max(net[band, :, 0].sum(), 1.0), 3)
    design, reported = mixing.reshape(CHANNELS, 3 * m, 3 * m), np.arange(m) < regions
    gain = unit[:, None] * least_squares(design * unit, variance, flux > 0, reported)[0]
    # Light that the windows cannot measure has the model's share of the channel's I.
    shares = np.outer(expected, [1, 0, 0]).ravel()
    gain[..., ::3] += (shares - gain @ design @ shares)[..., None]
    middle = np.flatnonzero(band)[band.sum() // 4]
    _check_apart(names, gain[middle], design[middle], variance.ravel())

    # The leakage that the counts show beyond the model is taken off Q and U as in a plain aperture.
    counted = np.sum([p.counted * p.sums.first[0, :m, None] for p in parts], 0).transpose(2, 0, 1)
    slopes = np.sum([p.slopes[..., None] * p.sums.first[0, :m, None, None] for p in parts], 0)
    to_rate = ratio(sums.first[0].sum(0), sums.second[0, 0].sum(0), 1) / seconds
    spectra = []
    for o, name in enumerate(names):
        own = mixing[:, o, :, o]
        kept = to_rate * np.array([own[:, 0, 0], modulation(own), modulation(own)])
        rows = kept.T[..., None, None] * gain.reshape(mixing.shape)[:, o]
        rate = np.einsum("ciwj,cwj->ic", rows, net)
        rate[1:] -= np.einsum("ciwj,cwj->ic", rows[:, 1:], counted)
        raw = np.einsum("ciwj,cwj->ic", rows[:, 1:, :, 1:], net[..., 1:])
        factors = np.einsum("ciwj,wr->cirj", rows, subtract)
        error = np.sqrt(np.abs(np.einsum("cirj,jkrc,cirk->ic", factors, sums.second, factors)))
        spectra.append(
            Spectrum(
                region=name,
                du=parts[0].segment.du,
                exposure=seconds,
                source=Rates(rate, error, grasp[o] / seconds),
                background=None,
                leakage=raw - rate[1:],
                slopes=np.einsum("ciwj,wsjc->si", rows[:, 1:, :, 1:], slopes * band),
                mu=mu[:, o],
                rmf=rmf,
                arf=np.maximum(areas[o][:, 0, 0], 0),
                mrf=np.maximum(modulation(areas[o]), 0),
            )
        )
    return spectra


def check_sources(names: Sequence[str], owners: Owners) -> None:
    """Refuse a region in which the model has no light."""
    for number, name in enumerate(names):
        if number not in owners.window:
            raise InputError(
                f"no flux starts in the region {name}, as the image and the point sources have "
                "none there: check its position, or leave it out"
            )


def check_fluxes(
    names: Sequence[str], spectra: Sequence[Spectrum], band: Bool[np.ndarray, " channels"]
) -> None:
    """Refuse a region whose own light the detectors together do not see."""
    for name in names:
        own = [one.source for one in spectra if one.region == name]
        rate, variance = np.sum([(one.rate[0], one.error[0] ** 2) for one in own], 0) @ band
        if not rate > _DETECTED * np.sqrt(variance):
            raise InputError(
                f"the region {name} has no flux of its own above {_DETECTED:g}σ, so it has no "
                "spectrum: enlarge it, join it to a neighbour, or leave it out"
            )


def _check_apart(
    names: Sequence[str], gain: np.ndarray, design: np.ndarray, variance: np.ndarray
) -> None:
    """Refuse a region whose light falls on the windows nearly as that of other owners does."""
    covariance = ((gain * variance) @ gain.T)[::3, ::3]
    alone = ratio(design[:, ::3].T ** 2, variance).sum(1)
    for o in np.flatnonzero((np.diag(covariance) * alone)[: len(names)] > _ALIKE**2).tolist():
        other = int(np.argmin(covariance[o]))
        neighbour = f"the region {names[other]}" if other < len(names) else "its surroundings"
        raise InputError(
            f"the region {names[o]} cannot be told from {neighbour}, as the PSF spreads their "
            "light alike: join them into one region, or draw them larger"
        )
