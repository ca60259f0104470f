"""Extended sources: the frame, the offsets, and the model of I that the extraction builds on."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxleak
from jaxleak.field import fitting
from jaxleak.field.framing import frame_observation
from jaxleak.field.grids import choose_sky
from jaxleak.field.options import FieldOptions
from jaxleak.io.responses.curves import Vignetting
from jaxleak.io.sky import to_offsets
from jaxleak.model.expected import expected_maps

OFFSETS = {1: (-38.6, 39.7), 3: (20.2, 4.4)}


def prepare_field(observation, **options):
    options = FieldOptions(**options)
    field = fitting.fit_field(frame_observation(observation, options), options)
    fitting.check_field(field)
    return field


@pytest.fixture(scope="module")
def pulsar(nebula):
    """Where it is, between the pixels, and the image in which it is as bright as the nebula."""
    data = np.kron(nebula.data, np.full((3, 3), 1 / 9))
    data[68, 65] += 1
    sky = jaxleak.SkyGrid(jaxleak.Grid(data.shape, 1.0), *nebula.center)
    image = jaxleak.SkyImage(data, sky.wcs)
    return tuple(map(float, image.to_sky(65, 68))), image


@pytest.fixture(scope="module")
def folder(tmp_path_factory, pulsar):
    _, image = pulsar
    q = np.where(image.data > 0.5, -0.4, 0.4)
    truth = {"intensity": image, "q": q, "offset": OFFSETS, "background": 200, "blur": 2.0}
    out = tmp_path_factory.mktemp("nebula")
    return jaxleak.simulate_observation(out, counts=200_000, du=(1, 3), roll=1, seed=1, **truth)


@pytest.fixture(scope="module")
def sources(nebula, pulsar):
    piled_up = nebula.data.copy()
    piled_up[22, 21] = 0.05
    return {"intensity": replace(nebula, data=piled_up), "point_sources": [pulsar[0]]}


@pytest.fixture(scope="module")
def field(folder, sources):
    return prepare_field(folder, **sources)


def test_large_offsets_are_found_and_the_maps_move_into_the_images_frame(field, nebula, pulsar):
    assert field.sky == nebula.own_grid()
    assert field.converged
    rows = zip(field.segments(), OFFSETS.values(), field.maps.counts, strict=True)
    for fit, truth, counts in rows:
        assert (fit["west"], fit["north"]) == pytest.approx(truth, abs=0.25)
        assert fit["blur"] == pytest.approx(2.0, abs=0.5)
        row, column = np.unravel_index(counts.argmax(), counts.shape)
        assert np.hypot(*to_offsets(*nebula.to_sky(column, row), pulsar[0])) < 5
    np.testing.assert_allclose(field.fluxes, 100_000, rtol=0.04)
    assert field.mismatch.std() == pytest.approx(1, abs=0.08)


def test_the_fitted_instrument_and_sky_give_the_fitted_counts(field):
    """The fit draws its sources once and moves them. `expected_maps` draws them in place."""
    for s, counts in enumerate(field.expected_counts - field.background_counts):
        image, point = (
            replace(source, q=field.best.values[f"{n}.q"], u=field.best.values[f"{n}.u"])
            for n, source in enumerate(field.sources)
        )
        each = [
            flux * expected_maps(field.instrument_of(s, n), [source], field.sky.grid)[0]
            for n, (source, flux) in enumerate(zip((image, point), field.fluxes[s], strict=True))
        ]
        np.testing.assert_allclose(sum(each), counts, rtol=3e-3)


def test_a_second_call_compiles_nothing(field, folder, sources, caplog):
    with jax.log_compiles():
        again = prepare_field(folder, weights="mu", **sources)
    assert not [record for record in caplog.records if "ompil" in record.getMessage()]
    assert again.fluxes == pytest.approx(field.fluxes, rel=1e-3)


@pytest.mark.slow
def test_each_component_has_its_own_polarization(folder, sources):
    summary = jaxleak.correct_leakage(folder, **sources).summary()
    for row, truth in zip(summary["components"], (0.4, -0.4), strict=True):
        assert abs(row["q"] - truth) < 3.5 * row["q_err"] < 0.1
    assert abs(summary["q"]) < 3.5 * summary["q_err"]
    assert all(row["chi2_qu"] < 1.15 for row in summary["detectors"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Q and U miss")
def test_the_mismatch_shows_a_source_that_the_image_lacks(folder, nebula):
    with pytest.warns(jaxleak.JaxleakWarning, match="misses the observed I"):
        maps = jaxleak.correct_leakage(folder, intensity=nebula, fit_intensity=False).maps()
    row, column = np.unravel_index((maps.counts - maps.expected_counts).argmax(), maps.counts.shape)
    assert np.hypot(row - 22.3, column - 21.3) < 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Q and U miss")
def test_by_default_the_counts_mend_that_image(folder, nebula):
    result = jaxleak.correct_leakage(folder, intensity=nebula)
    assert result.summary()["intensity_fitted"]
    assert result.provenance["intensity_fitted"]
    assert all(row["chi2_i"] < 1.5 for row in result.summary()["detectors"])


@pytest.mark.filterwarnings("ignore:Q and U miss")
def test_a_nebula_taken_for_a_point_gets_a_warning(folder):
    with pytest.warns(jaxleak.JaxleakWarning, match="--intensity"):
        jaxleak.correct_leakage(folder)


def test_an_image_of_another_field_is_refused(folder, nebula):
    elsewhere = jaxleak.SkyGrid(nebula.own_grid().grid, 10.0, 10.0)
    with pytest.raises(jaxleak.InputError, match="image .* misses the observed field"):
        prepare_field(folder, intensity=replace(nebula, wcs=elsewhere.wcs))


def test_a_fine_image_gets_a_pixel_centred_on_its_peak(pulsar):
    sky = choose_sky(pulsar[1], None, None, None)
    pixels = np.array(sky.to_offsets(*pulsar[0])) / sky.pixel
    assert pixels == pytest.approx(np.round(pixels), abs=0.01)


@pytest.mark.slow
def test_a_pulsar_inside_a_fine_image_needs_no_care(folder, pulsar):
    field = prepare_field(folder, intensity=pulsar[1])
    offsets = [(row["west"], row["north"]) for row in field.segments()]
    np.testing.assert_allclose(offsets, [*OFFSETS.values()], atol=0.3)
    assert field.mismatch.std() < 1.1


@pytest.mark.slow
def test_flux_comes_in_from_outside_the_map(folder, sources):
    field = prepare_field(folder, size=45, **sources)
    assert field.intensity.shape[0] >= 44 > 2 * field.sky.shape[0]
    np.testing.assert_allclose(field.fluxes.sum(1), 200_000, rtol=0.15)
    assert field.mismatch.std() < 1.25


def test_vignetting_is_modelled(observe):
    whole = observe(200_000, 6, at=(150, 0))
    (segment,) = whole.segments
    events = whole.events(segment)
    # The mirror loses photons by where they come from, not by where its PSF puts them.
    kept = np.random.default_rng(0).random(len(events)) < 1 - 150 / 300
    cut = jaxleak.Observation.from_arrays({1: events[kept]}, center=whole.center, roll=0.7)
    table = Vignetting(np.array([0, 300.0]), np.array([1, 9.0]), np.array([[1, 1], [0, 0.0]]))
    responses = replace(segment.responses, vignetting_table=table)
    cut = replace(cut, segments=(replace(cut.segments[0], responses=responses),))
    (row,) = prepare_field(cut).segments()
    assert row["flux"] == pytest.approx(200_000, rel=0.02)
    assert to_offsets(row["ra"], row["dec"], whole.center) == pytest.approx((150, 0), abs=0.15)
