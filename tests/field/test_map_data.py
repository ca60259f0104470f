"""The binned likelihood of a user's components, against photons and finite differences."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxleak
from jaxleak import Background, Formula, ImageSource, Parameter, PointSource
from jaxleak import map_log_likelihood as log_likelihood

SMALL = {"size": 75.0, "model": "exact"}
AT = (21.0, -13.0)


@pytest.fixture(scope="module")
def point(observe):
    return observe(60_000, 3, at=AT, background=40_000)


def pulls(fit, truth):
    return [(fit.values[name] - value) / fit.errors[name] for name, value in truth.items()]


def test_a_point_source_is_found_with_the_counts_and_errors_of_its_events(point, center):
    components = [PointSource(position=AT), Background()]
    data = jaxleak.prepare_maps(point, components, center=center, **SMALL)
    fit = jaxleak.fit_likelihood(log_likelihood, data.parameters, data)
    truth = {"source.q": 0.4, "source.u": -0.2, "offset.west[du1]": 0, "offset.north[du1]": 0}
    assert fit.converged and np.abs(pulls(fit, truth)).max() < 3
    counts = fit.values["source.counts[du1]"] + fit.values["background.counts[du1]"]
    assert counts == pytest.approx(float(data.observed[..., 0, :, :].sum()), rel=1e-3)
    mu = jaxleak.LeakageParams.from_power_law(2.0).nodes()
    counting = np.sqrt(2 / fit.values["source.counts[du1]"]) / float(mu.mu @ mu.weight)
    assert fit.errors["source.u"] == pytest.approx(counting, rel=0.05)


@pytest.mark.extended
def test_gradients_equal_finite_differences(point, nebula, x64):
    x, y = jaxleak.Grid((41, 41), 3.0).coordinates()
    psf = jaxleak.ImagePSF(9 * np.asarray(jaxleak.load_psf(1).density(x, y)), 3.0)
    data = jaxleak.prepare_maps(point, [ImageSource(intensity=nebula), Background()], psf=psf)
    values = data.start | data.held | {"source.q": 0.2}
    slopes = jax.grad(log_likelihood)(values, data)
    for name, at, step in [
        ("roll[du1]", (), 1e-5),
        ("offset.west[du1]", (), 1e-4),
        ("psf.image[du1]", (22, 19), 1e-7),
        ("source.intensity", (25, 18), 1e-8),
        ("source.q_map", (25, 18), 1e-3),
    ]:
        ends = [values | {name: jnp.asarray(values[name]).at[at].add(s)} for s in (step, -step)]
        difference = (log_likelihood(ends[0], data) - log_likelihood(ends[1], data)) / (2 * step)
        assert difference != 0 and float(slopes[name][at]) == pytest.approx(
            float(difference), rel=1e-4
        ), name


@pytest.mark.slow
def test_two_observations_share_only_what_is_chosen(observe, center):
    prepare = partial(jaxleak.prepare_maps, center=center, offset=(0, 0), **SMALL)
    first, second = observe(50_000, 4, u=0.3), observe(5_000, 5, u=-0.3)
    both = [
        prepare(events, [PointSource()], label=label, shared="source.q")
        for events, label in ((first, "a"), (second, "b"))
    ]

    def joint(values, both):
        return sum(log_likelihood(values, data) for data in both)

    fit = jaxleak.fit_likelihood(joint, both[0].parameters | both[1].parameters, both)
    truth = {"source.q": 0.4, "source.u[a]": 0.3, "source.u[b]": -0.3}
    truth["source.counts[b.du1]"] = float(both[1].observed[..., 0, :, :].sum())
    assert np.abs(pulls(fit, truth)).max() < 3

    unlabelled = [prepare(events, [PointSource()]) for events in (first, second)]
    with pytest.raises(jaxleak.InputError, match="label"):
        jaxleak.fit_likelihood(joint, unlabelled[0].parameters, unlabelled)


@pytest.mark.slow
def test_laws_of_energy_and_phase_are_fitted_in_bands_and_bins(tmp_path):
    truth = {"source.index": 1.4, "source.depth": 0.4, "source.q": 0.3, "source.q_slope": 0.0}
    jaxleak.simulate_observation(
        tmp_path, counts=1e5, q=0.3, index=1.4, pulsed_fraction=0.4, du=2, seed=1, as_flown=True
    )
    pulse = Formula(
        lambda phase, depth: 1 + depth * jnp.cos(2 * jnp.pi * phase), depth=Parameter(0.1, -1, 1)
    )
    source = PointSource(
        spectrum=jaxleak.power_law(),
        light_curve=pulse,
        polarization=jaxleak.linear_polarization(u_slope=0.0),
    )
    observation = jaxleak.read_observation(tmp_path).select(phase=(0.1, 0.9))
    data = jaxleak.prepare_maps(observation, [source], band=(2, 3, 4.5, 8), phase_bins=4, **SMALL)
    assert data.observed.shape[:4] == (1, 3, 4, 3)
    fit = jaxleak.fit_likelihood(log_likelihood, data.parameters, data)
    assert fit.converged and np.abs(pulls(fit, truth)).max() < 3.5
    assert fit.errors["source.index"] < 0.03


@pytest.mark.slow
def test_a_map_of_q_is_a_free_parameter(tmp_path, nebula):
    q = np.where(np.arange(41) < 20, 0.4, -0.4) * np.ones((44, 1))
    jaxleak.simulate_observation(tmp_path, counts=3e5, intensity=nebula, q=q, du=1, seed=2)
    source = ImageSource(intensity=nebula, polarization=None)
    data = jaxleak.prepare_maps(tmp_path, [source], offset=(0, 0), model="exact")

    def smooth(values, data):
        steps = sum(jnp.sum(jnp.diff(values["source.q_map"], axis=n) ** 2) for n in (0, 1))
        return log_likelihood(values, data) - 30 * steps

    free = data.parameters | {"source.q_map": Parameter(data.held["source.q_map"], -1, 1)}
    fit = jaxleak.fit_likelihood(smooth, free, data)
    error = np.average(np.abs(fit.values["source.q_map"] - q), weights=nebula.data)
    assert fit.converged and error < 0.15


@pytest.mark.parametrize(
    ("components", "more", "message"),
    [
        ([Background()], {}, "no source"),
        ([PointSource()], {"band": (4, 2)}, "rising edges"),
        ([PointSource()], {"phase_bins": 0}, "whole number"),
        ([PointSource()], {"phase_bins": 2}, "no PHASE"),
        ([PointSource(light_curve=lambda time: time)], {}, "depends on time"),
        ([PointSource(polarization=jaxleak.rotating_vector())], {}, "give phase_bins"),
        ([PointSource(), PointSource("far", position=(200, 0))], {}, "far lies off the maps"),
    ],
)
def test_a_mistake_is_named(point, components, more, message):
    with pytest.raises(jaxleak.InputError, match=message):
        jaxleak.prepare_maps(point, components, **SMALL | more)
