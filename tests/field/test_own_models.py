"""A user's own shapes, laws, priors and components, in both likelihoods, against photons."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxleak
from jaxleak import Component, DetectorBackground, Formula, ImageSource, Parameter, PointSource
from jaxleak.photons.draw import draw_energies

pytestmark = pytest.mark.extended

CENTER = (83.633, 22.0145)
TRUTH = {"radius": 30.0, "width": 6.0, "degree": 0.35, "slope": 0.06, "depth": 0.5}
BOTH = ["maps", "events"]


def ring(x, y, radius, width):
    return jnp.exp(-(((jnp.hypot(x, y + 1e-3) - radius) / width) ** 2) / 2)


def swirl(x, y, energy, time, phase, degree, slope, depth):
    """Radial polarization that rises with energy, pulses, and fades."""
    size = (degree + slope * (energy - 3)) * (1 + depth * jnp.cos(2 * jnp.pi * phase))
    angle = 2 * jnp.arctan2(-x, y + 1e-3)
    return (size * (1 - time / 4e4) * wave(angle) for wave in (jnp.cos, jnp.sin))


SHAPE = {"radius": Parameter(26.0, 10, 50), "width": Parameter(8.0, 2, 20)}
LAW = {name: Parameter(0.1, -1, 1) for name in ("degree", "slope", "depth")}


@dataclass(frozen=True, eq=False)
class Ring(Component):
    radius: Parameter = SHAPE["radius"]
    width: float = TRUTH["width"]

    def brightness(self, x, y):
        return ring(x, y, self.radius, self.width)


def photons(law, counts=150_000):
    rng = np.random.default_rng(5)
    x, y = rng.uniform(-60, 60, (2, 20 * counts))
    kept = rng.random(len(x)) < np.asarray(ring(x, y, TRUTH["radius"], TRUTH["width"]))
    x, y, energy = x[kept][:counts], y[kept][:counts], draw_energies(counts, rng, 1.0)
    time, phase = np.sort(rng.uniform(0, 1e4, counts)), rng.random(counts)
    q, u = map(np.asarray, law(x, y, energy, time, phase))
    more = {"q": q, "u": u, "position": (x + 2, y - 1), "energy": energy}
    drawn = jaxleak.draw_photons(jaxleak.load_psf(1), counts, rng, roll=0.7, **more)
    events = {name: getattr(drawn, name) for name in ("x", "y", "energy", "q", "u")}
    events |= {"time": time, "phase": phase}
    return jaxleak.Observation.from_arrays(
        {1: events}, center=CENTER, roll={1: 0.7}, gti=[[0, 1e4]]
    )


@pytest.fixture(scope="module")
def uniform():
    return photons(lambda x, *_: (0 * x + 0.3, 0 * x))


def prepared(kind, observation, components, cells=None, **more):
    more = {"center": CENTER, "model": "exact"} | more
    if kind == "maps":
        data = jaxleak.prepare_maps(observation, components, size=120, **more | (cells or {}))
        return jaxleak.map_log_likelihood, data
    data = jaxleak.prepare_events(observation, components, radius=70, **more)
    return jaxleak.event_log_likelihood, data


def pulls(fit, truth):
    return [(fit.values[name] - value) / fit.errors[name] for name, value in truth.items()]


@pytest.mark.parametrize("kind", ["maps", pytest.param("events", marks=pytest.mark.slow)])
def test_a_shape_is_fitted_from_its_formula(kind, uniform):
    log_likelihood, data = prepared(kind, uniform, [ImageSource(intensity=Formula(ring, **SHAPE))])
    fit = jaxleak.fit_likelihood(log_likelihood, data.parameters, data)
    truth = {"source.radius": 30, "source.width": 6, "source.q": 0.3, "offset.west[du1]": 2}
    assert fit.converged and np.abs(pulls(fit, truth)).max() < 3.5
    assert fit.errors["source.radius"] < 0.1


@pytest.mark.parametrize("kind", BOTH)
def test_a_subclass_with_a_brightness_is_the_image_source_of_that_formula(kind, uniform):
    formula = Formula(ring, radius=SHAPE["radius"], width=TRUTH["width"])
    (log_likelihood, own), (_, plain) = (
        prepared(kind, uniform, [source])
        for source in (Ring("a"), ImageSource("a", intensity=formula))
    )
    assert own.parameters.keys() == plain.parameters.keys() >= {"a.radius", "a.q"}
    near, far = (float(log_likelihood(own.start | {"a.radius": r}, own)) for r in (30.0, 26.0))
    assert near > far + 1000
    assert float(log_likelihood(own.start | {"a.radius": 30.0}, plain)) == pytest.approx(
        near, abs=1
    )


@pytest.mark.parametrize("kind", ["maps", pytest.param("events", marks=pytest.mark.slow)])
def test_a_point_takes_a_law_of_position_at_its_place(kind, observe, center):
    tilt = Formula(lambda x, y: (x / 10, y / 10))
    found = []
    for law in tilt, jaxleak.constant_polarization(0.3, -0.2):
        source = PointSource(position=(3.0, -2.0), polarization=law)
        log_likelihood, data = prepared(kind, observe(10_000, 1), [source], center=center)
        found.append(float(log_likelihood(data.start, data)))
    assert found[0] == pytest.approx(found[1], abs=0.01)


def test_a_subclass_with_no_shape_is_refused():
    class Shapeless(Component):
        pass

    with pytest.raises(jaxleak.InputError, match="Shapeless has no shape: define its brightness"):
        Shapeless("mine")


@pytest.mark.slow
@pytest.mark.parametrize("kind", BOTH)
def test_a_law_of_position_energy_time_and_phase_is_fitted(kind):
    truth = {name: TRUTH[name] for name in LAW}
    observation = photons(partial(swirl, **truth), 300_000)
    shape = Formula(ring, radius=TRUTH["radius"], width=TRUTH["width"])
    source = ImageSource(intensity=shape, polarization=Formula(swirl, **LAW))
    log_likelihood, data = prepared(
        kind, observation, [source], {"band": (2, 3, 4.5, 8), "phase_bins": 4}
    )
    fit = jaxleak.fit_likelihood(log_likelihood, data.parameters, data)
    truth = {f"source.{name}": value for name, value in truth.items()}
    assert fit.converged and np.abs(pulls(fit, truth)).max() < 3.5
    assert all(fit.errors[name] < value / 4 for name, value in truth.items())


@pytest.mark.slow
@pytest.mark.parametrize("kind", BOTH)
def test_a_prior_on_a_component_is_added_by_the_fit_and_by_the_sampler(kind, observe, center):
    pytest.importorskip("numpyro")
    observation, fits = observe(10_000, 1), []
    for prior in None, lambda q: -(((q - 0.1) / 0.05) ** 2) / 2:
        law = jaxleak.constant_polarization(Parameter(0.0, -1, 1, prior=prior), -0.2)
        source = PointSource(polarization=law)
        log_likelihood, data = prepared(kind, observation, [source], center=center, offset=(0, 0))
        fits.append(jaxleak.fit_likelihood(log_likelihood, data.parameters, data))
    weights = np.array([fits[0].errors["source.q"], 0.05]) ** -2.0
    mean, error = (
        np.average([fits[0].values["source.q"], 0.1], weights=weights),
        weights.sum() ** -0.5,
    )
    assert fits[1].values["source.q"] == pytest.approx(mean, abs=0.1 * error)
    assert fits[1].errors["source.q"] == pytest.approx(error, rel=0.03)
    draws = jaxleak.sample_posterior(
        log_likelihood, data.parameters, data, samples=300, warmup=150, chains=1
    )
    assert draws["source.q"].mean() == pytest.approx(mean, abs=0.3 * error)


@pytest.mark.parametrize("kind", BOTH)
def test_the_parameters_can_be_read_under_jit(kind, uniform):
    _, data = prepared(kind, uniform, [Ring("a")])

    @jax.jit
    def starts(data):
        return {name: jnp.clip(p.start, p.lower, p.upper) for name, p in data.parameters.items()}

    assert jax.device_get(starts(data)) == pytest.approx(data.start)


@pytest.mark.slow
@pytest.mark.parametrize("kind", BOTH)
def test_gradients_are_right_in_every_kind_of_parameter(kind, tmp_path, x64):
    truth = {"counts": 2_000, "background": 300, "pulsed_fraction": 0.3, "blur": 2.0}
    jaxleak.simulate_observation(tmp_path, center=CENTER, du=1, seed=1, as_flown=True, **truth)
    pulse = Formula(
        lambda phase, depth: 1 + depth * jnp.cos(2 * jnp.pi * phase), depth=LAW["depth"]
    )
    tilt = Formula(lambda x, y, tilt: (tilt * x / 60, tilt * y / 60), tilt=Parameter(0.2, -1, 1))
    field = [
        PointSource(
            "pulsar",
            position=(Parameter(0.0, -9, 9), 0.0),
            spectrum=jaxleak.power_law(),
            light_curve=pulse,
            polarization=jaxleak.linear_polarization(),
        ),
        ImageSource("ring", intensity=Formula(ring, **SHAPE), polarization=tilt),
        DetectorBackground(slope=Parameter(0.1, -0.5, 0.5)),
    ]
    cells = {"band": (2, 4, 8), "phase_bins": 3}  # in two bins, the cosine would average to zero
    log_likelihood, data = prepared(kind, tmp_path, field, cells, model="taylor", psf_stretch=1)
    held = {name: value for name, value in data.held.items() if name != "ring.intensity"}
    values = data.start | held | {"ring.counts[du1]": 300.0, "blur[du1]": 2.0, "pulsar.q": 0.2}
    assert {name.partition("[")[0] for name in values} >= {
        *("roll", "blur", "psf_stretch", "scale_factors", "psf.gaussians", "psf.wings"),
        *("offset.west", "pulsar.west", "pulsar.index", "pulsar.depth", "pulsar.q_slope"),
        *("ring.radius", "ring.tilt", "ring.q_map", "ring.hardness", "background.slope"),
    }
    values = {name: np.asarray(value, float) for name, value in values.items()}
    function = partial(jax.jit(log_likelihood), data=data)
    gradient = jax.jit(jax.grad(log_likelihood))(values, data)
    for name in values:
        assert np.any(gradient[name] != 0), name
        along = partial(lambda name, value: function(values | {name: value}), name)
        step = np.random.default_rng(0).standard_normal(values[name].shape) * 1e-6
        difference = float(along(values[name] + step) - along(values[name] - step)) / 2
        assert float(np.sum(gradient[name] * step)) == pytest.approx(
            difference, rel=2e-3, abs=1e-10
        ), name
    check_grads(function, (values,), order=1, modes=["fwd"], eps=1e-7, rtol=1e-3)
