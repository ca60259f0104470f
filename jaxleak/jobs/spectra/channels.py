"""From one detector's event sums and response to its spectra, without the leakage.

In each channel the sums (I, Q, U) are a 3 × 3 matrix times those that an aperture without leakage
would hold. That matrix is the aperture's Mueller matrix, averaged over the photons that the RMF
brings into the channel. Q and U are solved for. I stays the counts, so that it keeps Poisson's
statistics, and the little that polarization does to it goes into the ARF.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jaxleak.infer.maps import ratio
from jaxleak.io.events.columns import CHANNELS, ENERGIES
from jaxleak.io.events.segment import Segment
from jaxleak.io.responses.unfolding import true_spectrum
from jaxleak.jobs.spectra.apertures import Sums
from jaxleak.jobs.spectra.from_counts import EventLeakage
from jaxleak.jobs.spectra.response import between_knots
from jaxleak.jobs.spectra.result import Rates, Spectrum
from jaxleak.model.detector import Rmf, built_in_rmf

_GROUP = 25  # channels, over which the events' own μ is averaged


@dataclass(frozen=True, eq=False)
class Part:
    """One aperture in one segment.

    Attributes:
        background: The sums of the background's region, if there is one.
        flat: Otherwise, the counts in the aperture that the fit gives to the background.
        mueller: The response at the knots, with μ = 1, less the share of the background's region.
        from_counts: The further leakage that the counts tell of.
        flux: The source's counts, which say how much this segment's leakage matters.
    """

    segment: Segment
    sums: Sums
    background: Sums | None
    flat: Float[np.ndarray, " channels"]
    mueller: Float[np.ndarray, "knots 3 3"]
    from_counts: EventLeakage
    flux: float


def detector_spectrum(
    region: str, parts: Sequence[Part], band: Bool[np.ndarray, " channels"], weighted: bool
) -> Spectrum:
    """The spectra of one aperture over one detector's segments. `weighted` is of the responses."""
    sums = Sums.total([part.sums for part in parts])
    raw, background = sums.rates(), None
    if behind := [part.background for part in parts if part.background]:
        background = Sums.total(behind).rates()
        net = raw.rate - raw.area / background.area * background.rate
    else:
        flat = ratio(np.sum([part.flat for part in parts], 0), sums.counts)
        net = raw.rate - np.outer([1, 0, 0], flat * raw.rate[0])

    rmf = _rmf(max(parts, key=lambda part: part.sums.seconds).segment, weighted)
    responses = [_response(part, rmf, weighted) for part in parts]
    response = np.average(responses, 0, [part.sums.seconds for part in parts])
    # A source may vary between segments, and each segment's leakage counts as its photons do.
    mixed = np.average(responses, 0, [part.flux + 1e-9 for part in parts])
    to_true, mu = _unmixing(mixed, rmf, np.maximum(net[0], 0) * band)

    told = np.sum([part.from_counts.mean * part.sums.first[0] for part in parts], 0)
    noise = np.sum([np.outer(p.from_counts.variance, p.sums.second[0, 0]) for p in parts], 0)
    from_counts = np.vstack([np.zeros(CHANNELS), sums.to_rate * told])
    true = np.einsum("cij,jc->ic", to_true, net - from_counts)
    # A channel without events stays empty, as a value without an error would upset a fitter.
    leakage = (net[1:] - true) * (sums.counts > 0)
    variance = np.einsum("cij,jkc,cik->ic", to_true, sums.second, to_true) + noise
    rate = np.vstack([raw.rate[0], raw.rate[1:] - leakage])
    error = np.vstack([raw.error[0], sums.to_rate * np.sqrt(np.maximum(variance, 0))])

    slopes = [p.from_counts.slopes * (p.sums.first[0] * sums.to_rate @ band) for p in parts]
    mean = ratio(true @ (mu * band), net[0] @ (mu**2 * band))
    stokes = np.append(1.0, mean / max(np.hypot(*mean), 1.0))
    return Spectrum(
        region=region,
        du=parts[0].segment.du,
        exposure=sums.seconds,
        source=Rates(rate, error, raw.area),
        background=background,
        leakage=leakage,
        slopes=np.sum(slopes, 0),
        mu=mu,
        rmf=rmf,
        arf=np.maximum(response[:, 0] @ stokes, 0),
        mrf=np.maximum(_modulation(response), 0),
    )


def _rmf(segment: Segment, weighted: bool) -> Rmf:
    """The segment's RMF. Events that were simulated without one get a diagonal matrix."""
    responses = segment.responses
    if rmf := (weighted and responses.weighted_rmf) or responses.rmf:
        return rmf
    usual = built_in_rmf()
    return usual._replace(matrix=1.0 * np.isclose(usual.energy[:, None], ENERGIES))


def _response(part: Part, rmf: Rmf, weighted: bool) -> Float[np.ndarray, "energies 3 3"]:
    """The cm² from the source's (1, q, u) to the aperture's I, Q and U, at each true energy."""
    responses, sums = part.segment.responses, part.sums
    mu = responses.mu(rmf.energy, weighted)
    if part.segment.recon == "nn" and sums.modulated.any():
        tabulated = sums.first[0] * responses.channel_mu(sums.counts)
        own, usual, moment = (
            values.reshape(-1, _GROUP).sum(1)
            for values in (sums.modulated, tabulated, tabulated * ENERGIES)
        )
        seen = usual > 0
        mu = mu * np.interp(rmf.energy, moment[seen] / usual[seen], own[seen] / usual[seen])
    columns = responses.area(rmf.energy, weighted) * np.array([np.ones_like(mu), mu, mu])
    return between_knots(part.mueller, rmf.energy) * columns.T[:, None, :]


def _modulation(mueller: Float[np.ndarray, "n 3 3"]) -> Float[np.ndarray, " n"]:
    """The mean response of Q to q and of U to u, which one MRF stands for."""
    return (mueller[:, 1, 1] + mueller[:, 2, 2]) / 2


def _unmixing(
    response: Float[np.ndarray, "energies 3 3"], rmf: Rmf, counts: Float[np.ndarray, " channels"]
) -> tuple[Float[np.ndarray, "channels 2 3"], Float[np.ndarray, " channels"]]:
    """Each channel's matrix from the observed I, Q and U to the true Q and U; and its μ."""
    area = np.maximum(response[:, 0, 0], 0)
    to_true = np.tile(np.eye(3)[1:], (CHANNELS, 1, 1))
    if not area.any():
        return to_true, np.zeros(CHANNELS)
    photons = ratio(true_spectrum(counts, rmf, area), area)
    mean = np.einsum("e,ec,eij->cij", photons, rmf.matrix, response, optimize=True)
    plain, modulated = mean[:, 0, 0], _modulation(mean)
    seen = (plain > 1e-30) & (modulated > 1e-30)
    columns = np.column_stack([plain, modulated, modulated])[seen, None]
    to_true[seen] = np.linalg.pinv(mean[seen] / columns)[:, 1:]
    return to_true, ratio(modulated, plain) * seen
