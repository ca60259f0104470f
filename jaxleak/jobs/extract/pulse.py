"""A pulsar's flux, q and u in bins of phase, fitted together with the one steady map.

Given the counts, a pixel's whitened Q and U in bin k are ``g_k · steady + h_k · P a_k``, with P
the pulsar's Mueller matrix and a_k its (q, u). Their projection on g is all that the map's fit
needs, and is no larger than a map without phases. The rest depends on the a_k alone, and joins
their prior. Only a few combinations of the a_k then reach the map, and those become its unknowns.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.errors import InputError
from jaxleak.field.fitted import Field
from jaxleak.field.padding import padded
from jaxleak.infer.ellipses import Ellipse, within_unit_disc
from jaxleak.infer.noise import divide
from jaxleak.io.events.columns import Events
from jaxleak.io.events.observation import Observation
from jaxleak.io.maps.binning import EventTerms, pixel_index, sum_events
from jaxleak.io.maps.weights import COLUMN_WEIGHTS, channel_weights
from jaxleak.jobs.extract.observed import total_fluxes
from jaxleak.jobs.extract.priors import POINT_SPREAD
from jaxleak.jobs.extract.scene import Scene, Terms
from jaxleak.jobs.extract.uncertainty import Errors
from jaxleak.model.expected import mueller_maps
from jaxleak.model.fourier import window
from jaxleak.model.grid import Grid
from jaxleak.model.params import CHANNEL
from jaxleak.progress import stage

MOST_BINS = 200
_MODES = 3
_LIVE_SPREAD = 0.05  # σ of the prior on a bin's live time, which dead time lowers at the peak

_STEPS = 15


class Pulse(NamedTuple):
    """The bins' (q, u) are ``mean + modes @ unknowns``, apart from the covariance `rest`.

    Attributes:
        flux: The pulsar's counts in each bin, over all segments and the whole sky.
        first: The place of the first mode among `Unknowns.points`.
    """

    flux: Float[np.ndarray, " bins"]
    flux_err: Float[np.ndarray, " bins"]
    mean: Float[np.ndarray, "bins 2"]
    modes: Float[np.ndarray, "bins modes"]
    rest: Float[np.ndarray, "bins bins"]
    first: int

    def measured(self, errors: Errors) -> tuple[list[dict[str, float]], Ellipse]:
        """A row for each bin, and the pulsar's polarization over all phases."""
        bins, count = self.modes.shape
        own = slice(self.first, self.first + count)
        columns = errors.with_points(range(own.start, own.stop))
        among = np.reshape([column.points[own] for column in columns], (count, 2, count, 2))
        values = self.mean + self.modes @ np.asarray(errors.source.points)[own]
        flux = np.maximum(self.flux, self.flux_err)

        def mixture(shares: np.ndarray, flux_err: float) -> Ellipse:
            mix, value = shares @ self.modes, within_unit_disc(shares @ values)
            covariance = np.einsum("i,iajb,j->ab", mix, among, mix)
            covariance += shares @ self.rest @ shares * np.eye(2)
            return Ellipse.of(value, covariance + np.outer(value, value) * flux_err**2)

        rows = [
            {"phase_low": k / bins, "phase_high": (k + 1) / bins}
            | {"flux": self.flux[k], "flux_err": self.flux_err[k]}
            | mixture(np.eye(bins)[k], self.flux_err[k] / flux[k]).row()
            for k in range(bins)
        ]
        return rows, mixture(flux / flux.sum(), np.linalg.norm(self.flux_err) / flux.sum())


def check_phases(observation: object, bins: int, point_sources: int) -> None:
    if not isinstance(bins, int | np.integer) or not 2 <= bins <= MOST_BINS:
        raise InputError(f"phase_bins is {bins!r:.20}: give a whole number from 2 to {MOST_BINS}")
    if not point_sources:
        raise InputError("phase bins are for a pulsar: give its position (--point-source RA DEC)")
    if not isinstance(observation, Observation):
        raise InputError("binned maps have no phases: give the event files")
    if observation.cuts.phase:
        raise InputError("phase bins need all phases: leave out the cut in phase")
    if lacking := [one for one in observation.segments if "phase" not in one.columns]:
        raise InputError(
            f"{lacking[0].source.name} has no PHASE column: add one, or give an ephemeris"
        )


class _Phased(NamedTuple):
    """Event sums by phase. `modulated` sums each event's μ times its weight, over their mean."""

    counts: Float[Array, "n bins ny nx"]
    modulated: Float[Array, "n bins ny nx"]
    stokes: Float[Array, "n bins 2 ny nx"]


class _PulseModel(NamedTuple):
    """What all but the pulsar give over all phases, and what one of the pulsar's counts gives."""

    counts: Float[Array, "n ny nx"]
    leakage: Float[Array, "n 2 ny nx"]
    pulsar_counts: Float[Array, "n ny nx"]
    mueller: Float[Array, "n 3 3 ny nx"]
    scale: Float[Array, "n ny nx"]
    """From the units of the scene to those of the sums."""


def with_pulse(
    scene: Scene, field: Field, observation: Observation, bins: int
) -> tuple[Scene, Pulse]:
    """`scene`, with its first point source as the pulsar."""
    grid, index, totals = scene.grid, len(scene.spikes), total_fluxes(field)
    unit = []
    for one in field.instruments:
        ones = np.ones_like(one.params.i_weight), np.ones_like(one.params.qu_weight)
        counting = replace(one, params=one.params.weighted(*ones))
        unit.append([mueller_maps(own, field.sources[1], padded(grid)) for own in (counting, one)])
    fitted = field.expected_counts, scene.plain, field.fluxes[:, 1], totals, scene.exposure
    model = _model(unit, *fitted, grid)
    phased = jax.device_put(_bin_by_phase(observation, field, bins))
    live, flux, flux_err, mu = (np.asarray(a, float) for a in _fit_counts(phased, model))

    taken_off = field.maps.stokes[:, 1:] - np.asarray(scene.observed)[:, 1:]
    least = np.maximum(flux, flux_err)  # where the flux is lost in the noise, it may be this large
    projected = _project(phased, model, live, flux, least * mu, scene.w2, taken_off)
    matrix, sums, reach = (np.asarray(a, float) for a in projected[3:])
    precision, axes = np.linalg.eigh(matrix + np.eye(bins) / POINT_SPREAD**2)
    root = axes / np.sqrt(np.maximum(precision, POINT_SPREAD**-2))
    mean = root @ root.T @ sums
    modes = root @ np.linalg.eigh(root.T @ reach @ root)[1][:, ::-1]
    kept, rest = modes[:, :_MODES] / POINT_SPREAD, modes[:, _MODES:]

    parts = projected[:3], model, least * mu, mean, kept, scene.points, scene.modulation
    points, terms = _terms(*parts, np.arange(scene.points.shape[1]) != index)
    pulse = Pulse(flux, flux_err, mean, kept, rest @ rest.T, scene.points.shape[1])
    return replace(scene, points=points, phased=terms), pulse


def _bin_by_phase(observation: Observation, field: Field, bins: int) -> _Phased:
    """On the pixels of the field's maps."""
    maps = field.maps
    sums = np.zeros((len(maps), 4, bins, *field.sky.shape), np.float32)

    def terms(index: int, chunk: Events) -> Iterator[EventTerms]:
        pixel = pixel_index(chunk.x, chunk.y, field.sky.grid, field.shifts[index])
        events, pixel = chunk[pixel >= 0], pixel[pixel >= 0]
        phase = np.minimum(np.floor(np.mod(events.columns()["phase"], 1) * bins), bins - 1)
        weight = channel_weights(maps.weights, maps.responses[index])[1][events.channel]
        if maps.weights in COLUMN_WEIGHTS:
            weight = weight * events.columns()[maps.weights]
        mu = np.interp((events.channel + 0.5) * CHANNEL, maps.energy, maps.mu[index])
        mu /= np.average(maps.mu[index] * maps.qu_weight[index], weights=maps.spectrum[index])
        values = np.ones_like(mu), weight * mu, weight * events.q, weight * events.u
        yield phase.astype(np.intp) * maps.counts[0].size + pixel, values

    with stage("Binning events by phase", len(maps)) as bar:
        for index, segment in enumerate(maps.segments):
            sum_events(observation, segment, field.sky.center, [sums[index]], partial(terms, index))
            bar.update()
    sums *= (maps.exposure > 0)[:, None, None]
    return _Phased(sums[:, 0], sums[:, 1], sums[:, 2:].swapaxes(1, 2))  # type: ignore[arg-type]


@jax.jit
def _model(
    unit: list[list[Array]],
    expected: Array,
    plain: Array,
    fluxes: Array,
    totals: Array,
    exposure: Array,
    grid: Grid,
) -> _PulseModel:
    exposed = window(jnp.array(unit), grid.shape) * exposure[:, None, None, None]
    counts, weighted = jnp.maximum(exposed[:, 0, 0, 0], 0), exposed[:, 1]
    fluxes, totals = fluxes[:, None, None], totals[:, None, None]
    scale, share = totals * exposure, totals / totals.sum()
    steady = jnp.maximum(expected - fluxes * counts, 1e-4 * expected)
    leakage = scale[:, None] * plain[:, 1:] - fluxes[:, None] * weighted[:, 1:, 0]
    return _PulseModel(steady, leakage, share * counts, share[:, None, None] * weighted, scale)


@jax.jit
def _fit_counts(phased: _Phased, model: _PulseModel) -> tuple[Array, Array, Array, Array]:
    """Each bin's share of the steady counts, its pulsar's flux and error; and the pulsar's μ.

    The last is relative to that of the field, and comes from the part of the sums that pulses.
    """
    counts, bins = phased.counts.sum(0), phased.counts.shape[1]
    shapes = jnp.stack([model.counts.sum(0) / bins, model.pulsar_counts.sum(0)])
    prior = jnp.diag(jnp.array([_LIVE_SPREAD**-2, 1e-20]))

    def step(values: Array, seen: Array) -> tuple[Array, Array]:
        expected = jnp.sum(values[:, None, None] * shapes, 0)
        weighted = divide(shapes, expected)
        fisher = jnp.sum(weighted[:, None] * shapes, (2, 3)) + prior
        slope = jnp.sum(weighted * (seen - expected), (1, 2)) - prior[0] * (values[0] - 1)
        determinant = fisher[0, 0] * fisher[1, 1] - fisher[0, 1] ** 2
        more = jnp.maximum(
            (fisher[0, 0] * slope[1] - fisher[0, 1] * slope[0]) / determinant, -values[1]
        )
        change = jnp.array([(slope[0] - fisher[0, 1] * more) / fisher[0, 0], more])
        return values + change, jnp.sqrt(fisher[0, 0] / determinant)

    excess = jnp.maximum(counts.sum((1, 2)) - shapes[0].sum(), 1) / shapes[1].sum()
    start = jnp.stack([jnp.ones(bins), excess], 1)
    values, errors = jax.lax.scan(lambda v, _: jax.vmap(step)(v, counts), start, length=_STEPS)
    live, flux = values[:, 0] / bins, values[:, 1]

    pulsed = flux - live * flux.sum() / live.sum()
    weight = pulsed[:, None, None] * divide(shapes[1], counts.sum(0) + 1)
    signal, noise = jnp.sum(weight * counts), jnp.sum(weight**2 * counts)
    harder = jnp.sum(weight * (phased.modulated.sum(0) - counts))
    return live, flux, errors[-1], 1 + harder * divide(signal, signal**2 + noise)


@jax.jit
def _project(
    phased: _Phased,
    model: _PulseModel,
    live: Array,
    flux: Array,
    modulated: Array,
    w2: Array,
    taken_off: Array,
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """The length of g, and the sums and h along it; the normal equations of the rest; and the
    products of the bins' effects on the projected sums.
    """
    live, flux, modulated = (a[:, None, None] for a in (live, flux, modulated))
    counts, events = phased.counts, phased.counts.sum(1, keepdims=True)
    expected = live * model.counts[:, None] + flux * model.pulsar_counts[:, None]
    share = divide(counts, expected)
    whiten = divide(1.0, jnp.sqrt(2 * counts * divide(w2[:, None], events)))
    leakage = live[:, None] * model.leakage[:, None] + flux[:, None] * model.mueller[:, None, 1:, 0]
    known = share[:, :, None] * leakage + divide(counts, events)[:, :, None] * taken_off[:, None]
    excess = whiten[:, :, None] * (phased.stokes - known)

    g, h = whiten * share * live, whiten * share * modulated
    length = jnp.sqrt(jnp.sum(g**2, 1, keepdims=True))
    direction = divide(g, length)
    target, along = jnp.sum(direction[:, :, None] * excess, 1), direction * h
    block = model.mueller[:, 1:, 1:]
    power = jnp.sum(block**2, (1, 2))[:, None] / 2
    reach = jnp.einsum("skyx,slyx->kl", along * power, along, precision="highest")
    across = h[:, :, None] * excess - along[:, :, None] * target[:, None]
    sums = jnp.einsum("skayx,sabyx->kb", across, block, precision="highest")
    return (
        length[:, 0],
        target,
        along,
        jnp.diag(jnp.sum(h**2 * power, (0, 2, 3))) - reach,
        sums,
        reach,
    )


@jax.jit
def _terms(
    projected: tuple[Array, Array, Array],
    model: _PulseModel,
    modulated: Array,
    mean: Array,
    modes: Array,
    points: Array,
    modulation: Array,
    others: Array,
) -> tuple[Array, Terms]:
    """The scene's `points` with the modes in place of the pulsar's q and u, and its terms."""
    length, target, along = projected
    gain, block = length * model.scale, model.mueller[:, 1:, 1:]
    at_mean = jnp.einsum("skyx,kb->sbyx", along, mean, precision="highest")
    target -= jnp.sum(block * at_mean[:, None], 2)
    shapes = jnp.einsum("skyx,kj->sjyx", along, modes, precision="highest")
    templates = divide(shapes, (gain * modulation)[:, None])[:, :, None, None] * block[:, None]

    # Over all phases, for the residuals.
    unit = divide(model.mueller, model.scale[:, None, None]).at[:, :, 0].set(0.0)
    steady = jnp.sum(unit[:, :, 1:] * (modulated[:, None] * mean).sum(0)[:, None, None], 2)
    points = points.at[:, :, :, 1:].multiply(others[:, None, None, None, None])
    whole = points.at[:, :, 1:, 0].add(~others[:, None, None, None] * steady[:, None, 1:])
    summed = (
        (modulated[:, None] * modes).sum(0)[:, None, None, None, None] * unit[:, None] / modulation
    )
    identity = np.eye(2)[:, :, None, None]
    linear = jnp.concatenate([points[:, :, 1:, 1:], templates], 1)
    return jnp.concatenate([whole, summed], 1), Terms(
        gain[:, None, None] * identity, target, linear
    )
