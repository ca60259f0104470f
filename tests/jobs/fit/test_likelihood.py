"""The likelihood as a function: its normalization, its derivatives, and JAX's transformations."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxleak
from jaxleak import Background, Formula, Parameter, ParticleBackground, PointSource
from jaxleak.io.responses.curves import Curve, Responses, Rmf, Vignetting
from jaxleak.model.params import channel_energies
from jaxleak.model.psf import STENCIL

pytestmark = pytest.mark.extended

CENTER = (83.633, 22.0145)


def lattice(step, half, energy, angles, phases=(0.5,), times=(0.5,)):
    """Events that sample every coordinate evenly, so that a sum over them is an integral."""
    axis = np.arange(-half + step / 2, half, step)
    psi = np.arange(angles) * np.pi / angles + 0.1
    grids = np.meshgrid(axis, axis, energy, psi, phases, times, indexing="ij")
    x, y, energy, psi, phase, time = (grid.ravel() for grid in grids)
    stokes = {"q": 2 * np.cos(2 * psi), "u": 2 * np.sin(2 * psi)}
    return {"x": x, "y": y, "energy": energy, "phase": phase, "time": time} | stokes


def with_responses(observation):
    """Steep vignetting, and an RMF that moves a third of the photons down by 1 keV."""
    energy = (np.arange(375) + 0.5) * 0.04
    matrix = (2 * np.eye(375) + np.eye(375, k=-25)) / 3
    vignetting = Vignetting(
        np.array([0.0, 100]), np.array([1.0, 9]), np.array([[1, 1], [0.8, 0.1]])
    )
    responses = Responses(
        area_curve=Curve(energy, 30 / (1 + energy)),
        vignetting_table=vignetting,
        rmf=Rmf(energy, np.full(375, 0.04), matrix),
    )
    return replace(observation, segments=(replace(observation.segments[0], responses=responses),))


def test_each_component_integrates_to_its_counts_over_the_cuts():
    band, step = (3.0, 3.08), 0.6
    events = lattice(step, 18, channel_energies(band), 5, phases=(np.arange(16) + 0.5) / 16)
    events["y"] += 21
    observation = jaxleak.Observation.from_arrays({1: events}, center=CENTER, roll={1: 0.4})
    # The region's edge runs close by the source, where leakage makes the norm depend on q.
    region = jaxleak.Region.circle(CENTER[0], CENTER[1] + 21 / 3600, 17.0)
    observation = with_responses(observation).select(band=band, phase=(0.75, 0.25), region=region)
    source = PointSource(
        spectrum=jaxleak.power_law(),
        light_curve=lambda phase: 1.5 + jnp.cos(2 * jnp.pi * phase),
        polarization=Formula(
            lambda phase, q: (q * jnp.cos(2 * jnp.pi * phase), 0.2), q=Parameter(0.0, -1, 1)
        ),
    )
    # An amplitude above 1 must not be cut off at zero, which would add density.
    particles = ParticleBackground(polarization=jaxleak.constant_polarization(1.5, -1.0))
    field = [source, Background(spectrum=jaxleak.power_law(1.0)), particles]
    data = jaxleak.prepare_events(observation, field, center=CENTER, blur=0, offset=(2.0, 4.0))
    live = np.asarray(data.events.live) > 0
    names = [f"{component.name}.counts[du1]" for component in field]

    def integral(name, q=0.0):
        values = data.start | dict.fromkeys(names, 0.0) | {name: 1e5, "source.q": q}
        logs = np.asarray(jaxleak.event_log_likelihood(values, data, per_event=True), float)
        return np.exp(logs[live]).sum() * step**2 / 5 / 8

    assert [integral(name) for name in names] == pytest.approx([1e5] * 3, rel=0.008)
    assert integral(names[0], 1.0) == pytest.approx(integral(names[0], -1.0), rel=4e-4)


@pytest.mark.parametrize("model", ["taylor", pytest.param("exact", marks=pytest.mark.slow)])
def test_density_is_that_of_the_rendered_harmonics(model, render_harmonics):
    energy, shift = 5.02, (3.3, -4.1)
    events = lattice(STENCIL / 5, 6.5 * STENCIL, [energy], 5)
    observation = jaxleak.Observation.from_arrays({3: events}, center=CENTER, roll={3: 1.1})
    source = PointSource(counts=1.0, polarization=jaxleak.constant_polarization(u=0.0))
    options = {"center": CENTER, "radius": 150, "blur": 2.0, "offset": shift, "model": model}
    data = jaxleak.prepare_events(observation, [source], **options)
    logs = jaxleak.event_log_likelihood({"source.q": 0.0}, data, per_event=True)
    density = np.exp(np.ravel(logs)[: len(events["x"])]).reshape(13, 5, 13, 5, 5).mean((1, 3))

    params = jaxleak.LeakageParams.from_spectrum([energy])
    grid = jaxleak.Grid((13, 13), STENCIL)
    i, q, u, x, y = render_harmonics(jaxleak.load_psf(3), params, grid, 1.1, shift, 2.0, model)
    turn = 2 * (np.arange(5) * np.pi / 5 + 0.1)[:, None, None]
    expected = i + q * np.cos(turn) + u * np.sin(turn) + x * np.cos(2 * turn) + y * np.sin(2 * turn)
    expected = np.asarray(expected / expected.max())
    assert np.ptp(expected, axis=0).max() > 0.03
    np.testing.assert_allclose(density.T / density.max(), expected, atol=0.003)


@pytest.mark.slow
def test_the_fit_is_the_maximum_of_the_public_likelihood_with_its_hessian(point_fit):
    data, names = point_fit.data, list(point_fit.values)
    best, errors = (np.array(list(d.values())) for d in (point_fit.values, point_fit.errors))

    def likelihood(steps, data):
        values = dict(zip(names, best + errors * steps, strict=True))
        return jaxleak.event_log_likelihood(values, data)

    hessian = jax.jit(jax.hessian(likelihood))(np.zeros(len(names)), data)
    np.testing.assert_allclose(
        np.linalg.inv(-hessian), point_fit.covariance / np.outer(errors, errors), atol=0.02
    )
    steps = np.vstack([0 * best, np.eye(len(names)), -np.eye(len(names))])
    values = np.asarray(jax.jit(jax.vmap(likelihood, (0, None)))(steps, data), float)
    slopes = np.subtract(*values[1:].reshape(2, -1)) / 2
    assert np.abs(slopes).max() < 0.06
    assert values[0] + data.constant == pytest.approx(point_fit.log_likelihood, abs=0.1)


def test_the_terms_of_the_events_add_up(point_fit):
    data, values = point_fit.data, point_fit.values | {"source.q": 0.1}
    terms = np.asarray(jaxleak.event_log_likelihood(values, data, per_event=True), float)
    assert np.count_nonzero(terms) == point_fit.summary()["counts"]
    expected = sum(value for name, value in values.items() if ".counts" in name)
    total = float(jaxleak.event_log_likelihood(values, data)) + data.constant
    assert terms.sum() - expected == pytest.approx(total, abs=0.1)


def test_a_missing_value_is_named(point_fit):
    with pytest.raises(jaxleak.InputError, match=r"no value for source\.u"):
        jaxleak.event_log_likelihood({"source.q": 0.0}, point_fit.data)


@pytest.mark.slow
def test_likelihoods_of_detectors_add_to_the_joint_one(point, point_fit):
    options = {"center": point_fit.center, "radius": 150}
    options |= {"shared": ["source.q", "source.u"]}
    parts = [
        jaxleak.prepare_events(point.select(du=du), label=label, **options)
        for label, du in {"a": [1], "b": [2, 3]}.items()
    ]

    def joint(values, *parts):
        return sum(jaxleak.event_log_likelihood(values, data) for data in parts)

    fit = jaxleak.fit_likelihood(joint, parts[0].parameters | parts[1].parameters, *parts)
    for name, value in point_fit.values.items():
        own = name.replace("[du1", "[a.du1").replace("[du", "[b.du")
        if not name.startswith("offset"):  # here they count from the circle's centre
            assert fit.values[own] == pytest.approx(value, abs=0.1 * point_fit.errors[name])
        assert fit.errors[own] == pytest.approx(point_fit.errors[name], rel=0.02)
