"""The one model against photons that meet each effect one by one."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage
from scipy.interpolate import RegularGridInterpolator

import jaxleak
from jaxleak.model.expected import background_rise, expected_maps, mueller_maps
from jaxleak.model.filters import smooth
from jaxleak.model.instrument import DISTANCES, Instrument
from jaxleak.model.params import channel_energies
from jaxleak.model.sky import Image, Point
from jaxleak.model.stretch import Stretch
from jaxleak.photons.draw import draw_energies, draw_mirror

GRID = jaxleak.Grid((41, 41), 3.0)
ENERGY = channel_energies((2, 8))
NO_MIRROR = jaxleak.CompactPSF(np.array([[1.0, 0, 0, 1e-3, 1e-3, 0]]), np.zeros((0, 3)))


def area(distance, energy):
    """A vignetting far steeper than IXPE's."""
    return np.exp(-distance / 600 * energy / 3)


def instrument(du=2, **changes):
    params = jaxleak.LeakageParams.from_power_law(2.0)
    plain = Instrument(jaxleak.load_psf(du), params, roll=0.7, energy=ENERGY, model="exact")
    return replace(plain, **changes)


def chi2(observed, expected):
    bright = expected[0] > 30
    return np.mean(((observed - expected) ** 2 / expected[0])[:, bright], axis=1) / [1, 2, 2]


def stretched_photons(du, factor, counts, distance):
    """Photons of a polarized point source whose mirror offsets are multiplied by `factor`."""
    rng = np.random.default_rng(du)
    energy = draw_energies(counts, rng)
    x, y = draw_mirror(jaxleak.load_psf(du), counts, rng)
    place = (x + 1j * y) * np.exp(0.7j) * factor(np.hypot(x, y), distance, energy)
    position = place.real, place.imag
    return jaxleak.draw_photons(NO_MIRROR, counts, rng, q=0.3, position=position, energy=energy)


@pytest.mark.slow
@pytest.mark.parametrize("du", [1, 2, 3])
def test_the_stretch_is_that_of_the_ground_tables(reference, du):
    with fits.open(sorted((reference / "psf/ground").iterdir())[du - 1]) as hdus:
        axes = [np.ravel(hdus[name].data.tolist()) for name in ("TGRID", "EGRID", "RGRID")]
        table = RegularGridInterpolator(axes, hdus["PSFRSCAL"].data.astype(float))

    def factor(radius, distance, energy):
        radius = np.minimum(radius, 800)
        return table((distance / 60, energy, radius)) / table((1.0, 2.8, radius))

    drawn = stretched_photons(du, factor, 1_500_000, 240.0).stokes(GRID)
    off_axis, sky = instrument(du, pointing=(240.0, 0.0)), [Point(flux=1.5e6, q=0.3)]
    stretched = replace(off_axis, stretch=Stretch.of_detector(du))
    assert np.all(chi2(drawn, np.asarray(expected_maps(stretched, sky, GRID))) < 1.15)
    assert chi2(drawn, np.asarray(expected_maps(off_axis, sky, GRID)))[0] > 2


def test_the_stretch_moves_photons_as_its_factor_says_and_zero_is_none():
    stretch, sky = Stretch.of_detector(2, 0.6), [Point(flux=3e5, q=0.3)]
    drawn = stretched_photons(2, lambda *at: np.asarray(stretch.factor(*at)), 300_000, 400.0)
    off_axis = instrument(pointing=(0.0, 400.0))
    found, none = (
        np.asarray(expected_maps(replace(off_axis, stretch=one), sky, GRID))
        for one in (stretch, Stretch.of_detector(2, 0.0))
    )
    assert np.all(chi2(drawn.stokes(GRID), found) < 1.15)
    assert found[0].sum() == pytest.approx(drawn.stokes(GRID)[0].sum(), rel=0.004)
    np.testing.assert_allclose(none, expected_maps(off_axis, sky, GRID), atol=0.05)


def test_vignetting_dims_and_softens_each_part_of_an_image_by_its_own_distance():
    image = np.zeros((41, 41))
    image[20, [8, 32]] = 3e5
    rng, drawn = np.random.default_rng(0), 0
    for west in (-36.0, 36.0):
        photons = jaxleak.draw_photons(
            jaxleak.load_psf(2), 300_000, rng, u=0.9, position=(west, 0), roll=0.7
        )
        kept = rng.random(300_000) < area(west + 300, photons.energy)
        drawn += jaxleak.Photons(*(column[kept] for column in photons)).stokes(GRID)
    dimmed = instrument(pointing=(-300.0, 0.0), vignetting=area(DISTANCES[:, None], ENERGY))
    found = np.asarray(expected_maps(dimmed, [Image(image, u=0.9)], GRID))
    assert np.all(chi2(drawn, found) < 1.15)
    for half in (np.s_[..., :20], np.s_[..., 21:]):
        pulls = (drawn - found)[half].sum((1, 2)) / np.sqrt(2 * found[0][half].sum())
        assert np.abs(pulls).max() < 3
    slopes = mueller_maps(dimmed, Image(image), GRID)
    np.testing.assert_allclose(slopes[:, 0] + 0.9 * slopes[:, 2], found, atol=0.02)


def test_without_leakage_the_counts_stay_and_the_polarization_follows_them():
    sky = [Point(flux=3e5, q=0.0)]
    leaky, clean = (expected_maps(instrument(leakage=on), sky, GRID) for on in (1.0, 0.0))
    np.testing.assert_allclose(clean[0], leaky[0], atol=0.01)
    assert np.abs(clean[1:]).max() < 1e-3 < 100 < np.abs(leaky[1:]).max()


def test_a_background_rises_away_from_the_pointing():
    rise = background_rise((0.0, -1e4), GRID)
    np.testing.assert_allclose(0.3 * rise, GRID.y[:, None] / 1000 + 0 * GRID.x, atol=5e-4)


@pytest.mark.slow
def test_gradients_are_finite_on_axis_with_no_stretch_offset_or_blur():
    small, vignetting = jaxleak.Grid((5, 5), 3.0), area(DISTANCES[:, None], ENERGY)
    start = instrument(vignetting=vignetting, stretch=Stretch.of_detector(2, 0.0), model="taylor")
    slopes = jax.jit(jax.grad(lambda one: expected_maps(one, [Point()], small)[0, 1, 2]))(start)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    assert slopes.stretch.strength != 0


@pytest.mark.parametrize(
    ("edge", "mode"),
    [("constant", "constant"), ("edge", "nearest"), ("symmetric", "reflect"), ("wrap", "wrap")],
)
def test_smoothing_is_scipys(edge, mode):
    image = np.random.default_rng(0).random((9, 14))
    wanted = ndimage.gaussian_filter(image, (3.0, 1.2), mode=mode)
    np.testing.assert_allclose(smooth(image, (3.0, 1.2), edge), wanted, rtol=1e-5)
