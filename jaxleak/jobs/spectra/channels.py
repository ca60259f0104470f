"""From one detector's event sums and response to its spectra, without the leakage.

In each channel the sums (I, Q, U) are a 3 × 3 matrix times those that an aperture without leakage
would hold. That matrix is the aperture's Mueller matrix, averaged over the photons that the RMF
brings into the channel. Q and U are solved for. I stays the counts, so that it keeps Poisson's
statistics, and the little that polarization does to it goes into the ARF.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxleak.field.apertures import WindowSums
from jaxleak.field.unfolding import channel_mu, true_spectrum
from jaxleak.field.window_model import CountedLeakage, WindowModel, node_channels
from jaxleak.infer.maps import ratio
from jaxleak.io.events import intervals
from jaxleak.io.events.columns import CHANNELS, ENERGIES
from jaxleak.io.events.segment import Segment
from jaxleak.jobs.spectra.response import KNOTS, Mueller
from jaxleak.jobs.spectra.result import Rates, Spectrum
from jaxleak.model.detector import Rmf, built_in_rmf

_GROUP = 25  # channels, over which the events' own μ is averaged


class SegmentSpectra(NamedTuple):
    """The apertures of one segment.

    Attributes:
        sums: Of the apertures, and last of the background's region if there is one.
        seconds: The live time.
        grasp: That times each of those regions' exposed area, in arcsec².
        flux: The source's counts, which say how much this segment's leakage matters.
        flat: The counts that the fit gives to a background that has no region.
        mueller: The response at the knots, with μ = 1, less the share of the background's region.
        counted: For one event of an aperture: the I that the model misses, and the further leakage
            that the counts show. The model must not add a leakage for that I.
        variance: What its noise adds to that of the event's Q and U.
        slopes: Of all the leakage of an event, the model's too, in the scales a and b.
    """

    segment: Segment
    sums: WindowSums
    seconds: float
    grasp: Float[np.ndarray, " regions"]
    flux: float
    flat: Float[np.ndarray, "apertures channels"]
    mueller: Mueller
    counted: Float[np.ndarray, "apertures 3 channels"]
    variance: Float[np.ndarray, "apertures 2"]
    slopes: Float[np.ndarray, "apertures scales 2"]


def segment_spectra(
    model: WindowModel,
    index: int,
    sums: WindowSums,
    mueller: Mueller,
    counted: CountedLeakage | None,
    modelled: bool,
) -> SegmentSpectra:
    """Segment `index`'s spectra. Unless they are `modelled`, the fitted fluxes are not used."""
    field, own, count = model.field, model.apertures[index], len(mueller)
    sums, (observation, segment, *_) = WindowSums(*(one[..., 0, :] for one in sums)), own.view
    nodes, counts, seconds = node_channels(field.maps), sums.counts[:count], segment.livetime
    seconds *= intervals.length(segment.phases(observation.cuts.phase))
    grasp = seconds * np.array([one.area for one in (*own.windows, own.background) if one])
    spectrum = np.bincount(nodes, field.background_spectrum[index], CHANNELS)
    flat = np.outer(model.flat(index) * modelled, spectrum / spectrum.sum())

    leakage = np.zeros((count, 3, CHANNELS)), np.zeros((count, 2)), np.zeros((count, 2, 2))
    if counted:
        # Events share the leakage of their slice of energy. Beyond the band they get that of all.
        found, group = counted.in_windows(index, own), np.full(CHANNELS, -1)
        group[nodes] = field.maps.band_of_channel
        alike = (group[:, None] >= 0) & ((group[:, None] == group) | (group < 0))
        in_band = np.maximum(counts[:, nodes].sum(1), 1)[:, None]
        mean = ratio(found.mean @ alike, (counts @ alike)[:, None])
        missed = np.subtract(*model.counts[:2, index])[:, None] * found.mean.any() / in_band
        mean = np.insert(mean, 0, missed, axis=1)
        leakage = mean, found.variance / in_band, found.slopes / in_band[..., None]
    flux = field.fluxes[index].sum() if modelled else counts.sum()
    return SegmentSpectra(segment, sums, seconds, grasp, flux, flat, mueller, *leakage)


def detector_spectrum(
    region: str,
    number: int,
    parts: Sequence[SegmentSpectra],
    band: Bool[np.ndarray, " channels"],
    weighted: bool,
) -> Spectrum:
    """The spectra of aperture `number` over one detector's segments.

    `weighted` asks for the responses of weighted events.
    """
    sums = WindowSums(*map(sum, zip(*(part.sums for part in parts), strict=True)))  # type: ignore[arg-type]
    seconds, grasp = sum(part.seconds for part in parts), np.sum([p.grasp for p in parts], 0)
    # Σw / (T Σw²) makes I the effective number of events per second.
    to_rates = ratio(sums.first[0], sums.second[0, 0]) / seconds
    rates, errors = to_rates * [sums.first, np.sqrt(np.einsum("iirc->irc", sums.second))]
    raw, last = (Rates(rates[:, n], errors[:, n], grasp[n] / seconds) for n in (number, -1))
    background, to_rate = last if len(grasp) > len(parts[0].flat) else None, to_rates[number]
    flat = ratio(np.sum([part.flat[number] for part in parts], 0), sums.counts[number])
    net = raw.rate - np.outer([1, 0, 0], flat * raw.rate[0])
    if background:
        net -= raw.area / background.area * background.rate

    rmf, response, mixed = detector_response(parts, number, weighted)
    mean = by_channel(mixed, mixed[:, 0, 0], rmf, net[0] * band)
    plain, modulated = mean[:, 0, 0], modulation(mean)
    seen, to_true = (plain > 1e-30) & (modulated > 1e-30), np.tile(np.eye(3)[1:], (CHANNELS, 1, 1))
    columns = np.column_stack([plain, modulated, modulated])[seen, None]
    to_true[seen], mu = np.linalg.pinv(mean[seen] / columns)[:, 1:], ratio(modulated, plain) * seen

    true = np.einsum("cij,jc->ic", to_true, net)
    variance = np.einsum("cij,jkc,cik->ic", to_true, sums.second[:, :, number], to_true)
    slopes = np.zeros((2, 2))
    for part in parts:
        rate = to_rate * part.sums.first[0, number]
        true -= np.einsum("cij,jc->ic", to_true, part.counted[number] * rate)
        variance += np.outer(part.variance[number], part.sums.second[0, 0, number])
        slopes += part.slopes[number] * (rate @ band)
    # A channel without events stays empty, as a value without an error would upset a fitter.
    leakage = (net[1:] - true) * (sums.counts[number] > 0)
    rate = np.vstack([raw.rate[0], raw.rate[1:] - leakage])
    error = np.vstack([raw.error[0], to_rate * np.sqrt(np.maximum(variance, 0))])

    mean = ratio(true @ (mu * band), net[0] @ (mu**2 * band))
    stokes = np.append(1.0, mean / max(np.hypot(*mean), 1.0))
    return Spectrum(
        region=region,
        du=parts[0].segment.du,
        exposure=seconds,
        source=Rates(rate, error, raw.area),
        background=background,
        leakage=leakage,
        slopes=slopes,
        mu=mu,
        rmf=rmf,
        arf=np.maximum(response[:, 0] @ stokes, 0),
        mrf=np.maximum(modulation(response), 0),
    )


def detector_response(
    parts: Sequence[SegmentSpectra], number: int, weighted: bool
) -> tuple[Rmf, Float[np.ndarray, "energies ... 3 3"], Float[np.ndarray, "energies ... 3 3"]]:
    """A detector's RMF, and its segments' mean response to light `number`: by time, and by flux.

    A source may vary between segments, and each segment's leakage counts as its photons do.
    """
    rmf = _rmf(max(parts, key=lambda part: part.seconds).segment, weighted)
    responses = [_response(part, number, rmf, weighted) for part in parts]
    by_time = np.average(responses, 0, [part.seconds for part in parts])
    return rmf, by_time, np.average(responses, 0, [part.flux + 1e-9 for part in parts])


def _rmf(segment: Segment, weighted: bool) -> Rmf:
    """The segment's RMF. Events that were simulated without one get a diagonal matrix."""
    responses = segment.responses
    if rmf := (weighted and responses.weighted_rmf) or responses.rmf:
        return rmf
    usual = built_in_rmf()
    return usual._replace(matrix=1.0 * np.isclose(usual.energy[:, None], ENERGIES))


def _response(
    part: SegmentSpectra, number: int, rmf: Rmf, weighted: bool
) -> Float[np.ndarray, "energies *windows 3 3"]:
    """The cm² from the (1, q, u) of light `number` to I, Q and U, at each true energy.

    They are those of its own aperture or, if the light is unmixed, of each window.
    """
    responses, sums = part.segment.responses, WindowSums(*(a[..., number, :] for a in part.sums))
    mu = responses.mu(rmf.energy, weighted)
    if part.segment.recon == "nn" and "w_nn" in part.segment.columns and sums.modulated.any():
        tabulated = sums.first[0] * channel_mu(responses, sums.counts)
        own, usual, moment = (
            values.reshape(-1, _GROUP).sum(1)
            for values in (sums.modulated, tabulated, tabulated * ENERGIES)
        )
        seen = usual > 0
        mu = mu * np.interp(rmf.energy, moment[seen] / usual[seen], own[seen] / usual[seen])
    columns = responses.area(rmf.energy, weighted) * np.array([np.ones_like(mu), mu, mu])
    hats = [np.interp(rmf.energy, KNOTS, one) for one in np.eye(len(KNOTS))]
    own = (
        part.mueller[number]
        if part.mueller.ndim == 4
        else part.mueller.swapaxes(0, 1)[:, :, number]
    )
    return np.einsum("ke,k...ij,je->e...ij", hats, own, columns)


def modulation(mueller: Float[np.ndarray, "*n 3 3"]) -> Float[np.ndarray, "*n"]:
    """The mean response of Q to q and of U to u, which one MRF stands for."""
    return (mueller[..., 1, 1] + mueller[..., 2, 2]) / 2


def by_channel(
    response: Float[np.ndarray, "energies ... 3 3"],
    area: Float[np.ndarray, " energies"],
    rmf: Rmf,
    counts: Float[np.ndarray, " channels"],
) -> Float[np.ndarray, "channels ... 3 3"]:
    """`response`, summed over each channel's photons, of a spectrum of `counts` through `area`."""
    area = np.maximum(area, 0)
    photons = ratio(true_spectrum(np.maximum(counts, 0) * area.any(), rmf, area), area)
    return np.tensordot(photons * rmf.matrix.T, response, 1)
