"""Predictions against photons, another program, symmetries and direct sums."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import signal

import jaxleak
from jaxleak import Grid, InputError, LeakageParams, build_response, predict, predict_point
from jaxleak.model.instrument import Instrument
from jaxleak.model.render import mueller_kernel

GRID = Grid((31, 31), 110 / 37)
PARAMS = LeakageParams(sigma_par=4.0, sigma_perp=1.3, k_par=4.6, mu=0.3)
PSF = jaxleak.load_psf(3)


def test_point_sources_match_leakagelib(reference, sky_psfs):
    saved = np.load(reference / "leakagelib/point-source.npz")
    params = LeakageParams(*(saved[name] for name in ("sigma_par", "sigma_perp", "k_par", "mu")))
    grid, point = Grid((61, 61), float(saved["pixel"])), np.pad([[1.0]], 30)
    for psf, rows in zip(sky_psfs, saved["stokes"], strict=True):
        for roll, theirs, allowed in zip(saved["rolls"], rows, (1e-3, 1e-2, 1e-2), strict=True):
            response = build_response(psf, params, grid, roll)
            ours = np.array(predict(response, point, saved["q"], saved["u"]))
            ours *= theirs[0].sum() / ours[0].sum()  # LeakageLib renormalises its cut-out
            error = np.abs(ours - theirs).max((1, 2)) / np.abs(theirs).max((1, 2))
            assert error.max() < allowed


@pytest.mark.parametrize("grid", [GRID, Grid((14, 19), 7.0), Grid((50, 41), 1.3)])
def test_the_exact_model_matches_photons(grid):
    n, source = 600_000, {"q": 0.5, "u": -0.6, "roll": 2.0, "blur": 1.5}
    drawn = jaxleak.draw_photons(PSF, n, 0, position=(3.3, -1.2), **source).stokes(grid)
    params = LeakageParams.from_power_law(2.0)
    unit = predict_point(PSF, params, grid, offset=(3.3, -1.2), model="exact", **source)
    expected = n * np.array(unit)
    chi2 = ((drawn - expected) ** 2 / expected[0]).mean((1, 2)) / [1, 2, 2]
    assert np.all(np.abs(chi2 - 1) < 4 * np.sqrt(2 / expected[0].size))


def test_weighted_maps_match_weighted_photons():
    photons = jaxleak.draw_photons(PSF, 600_000, 1, q=0.7)
    each = LeakageParams.from_spectrum(photons.energy).mu
    edges = (np.arange(32) - 15.5) * GRID.pixel
    i, q, i2, q2 = (
        np.histogram2d(photons.y, photons.x, (edges, edges), weights=w)[0]
        for w in (each, photons.q / each, each**2, 2 / each**2)
    )
    params = LeakageParams.from_power_law(2.0)
    params = params.weighted(params.mu, 1 / params.mu)
    expected = 600_000 * np.array(predict_point(PSF, params, GRID, 0.7, model="exact"))
    assert np.mean((i - expected[0]) ** 2 / i2) == pytest.approx(1, abs=0.2)
    assert np.mean((q - expected[1]) ** 2 / q2) == pytest.approx(1, abs=0.2)
    assert q.sum() == pytest.approx(expected[1].sum(), abs=4 * np.sqrt(q2.sum()))


def test_leakage_is_radial_and_sums_to_zero():
    wide = Grid((201, 201), GRID.pixel)
    i, q, u = np.array(predict_point(jaxleak.load_psf(1), PARAMS, wide))
    assert q[105, 100] > 0 > q[100, 105]  # north, west
    assert u[104, 96] > 0 > u[104, 104]  # north-east, north-west
    assert max(abs(q.sum()), abs(u.sum())) < 1e-4 * np.abs(q).sum()
    assert 0.95 < i.sum() < 1


def test_turning_the_roll_turns_the_pattern():
    before, after = (
        np.array(predict_point(PSF, PARAMS, GRID, roll=r)) for r in (0.4, 0.4 + np.pi / 2)
    )
    # North goes to east, which is to smaller x; a quarter turn changes the signs of Q and U.
    turned = np.rot90(before, -1, axes=(1, 2)) * np.array([1, -1, -1])[:, None, None]
    np.testing.assert_allclose(after, turned, atol=1e-5 * before.max())
    assert np.rot90(np.pad([[1]], ((2, 0), (1, 1))), -1)[1, 0] == 1


def test_prediction_is_a_linear_convolution_with_flux_from_outside():
    grid, shape, rng = Grid((9, 12), 4.0), (15, 20), np.random.default_rng(0)
    intensity, q, u = rng.random((3, *shape))
    options = {"roll": 1.0, "offset": (2.0, -3.0)}
    kernels = np.array(
        mueller_kernel(Instrument(PSF, PARAMS, **options), Grid((23, 31), 4.0), (0, 0))
    )
    planes = intensity * np.array([np.ones(shape), q, u])
    direct = [
        sum(map(lambda k, p: signal.convolve2d(k, p, "valid"), row, planes)) for row in kernels
    ]  # noqa: C417
    response = build_response(PSF, PARAMS, grid, source_shape=shape, **options)
    np.testing.assert_allclose(predict(response, intensity, q, u), direct, atol=2e-6)
    assert predict([response] * 2, intensity.astype(">f4")).shape == (2, 3, 9, 12)


def total(roll, offset, blur, params, psf, model="taylor"):
    grid = Grid((7, 8), 3.0)
    image = jnp.arange(56.0).reshape(7, 8) / 56
    response = build_response(psf, params, grid, roll, offset, blur, model)
    return 10 * jnp.sum(predict(response, image, 0.3, -0.2) * jnp.cos(5 * image))


def small_image():
    x, y = Grid((21, 21), 3.0).coordinates()
    return jaxleak.ImagePSF(np.exp(-((x - 2) ** 2) / 40 - y**2 / 90) / 20, 3.0)


@pytest.mark.parametrize("model", ["taylor", "exact"])
def test_gradients_equal_finite_differences(model):
    function = jax.jit(lambda *args: total(*args, model))
    args = jax.tree.map(jnp.asarray, (0.7, (1.0, -0.5), 1.5, PARAMS, small_image()))
    eps, tolerance = (1e-5, 1e-5) if jax.config.jax_enable_x64 else (3e-3, 2e-2)
    check_grads(function, args, 1, modes=["rev"], eps=eps, rtol=tolerance, atol=tolerance)


def test_gradients_are_finite_at_zero_and_vmap_works():
    zero = LeakageParams(0.0, 0.0, 0.0, 0.3)
    slopes = jax.jit(jax.grad(total, (0, 1, 2, 3)), static_argnums=5)
    for model in ("taylor", "exact"):
        found = slopes(0.0, (0.0, 0.0), 0.0, zero, small_image(), model)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
    rolls, point = jnp.array([0.0, 1.0]), np.pad([[1.0]], 15)
    stack = jax.vmap(lambda roll: build_response(PSF, PARAMS, GRID, roll))(rolls)
    single = predict_point(PSF, PARAMS, GRID, roll=1.0)
    np.testing.assert_allclose(predict(stack, point)[1], single, atol=2e-4 * single.max())


def test_the_linear_preset_is_the_second_order_term():
    psf = jaxleak.load_psf(1, kind="symmetric")
    i, q, _ = np.array(predict_point(psf, LeakageParams.linear(0.3), GRID))
    curvature = i[4:, 2:-2] + i[:-4, 2:-2] - i[2:-2, 4:] - i[2:-2, :-4]
    expected = 3.0**2 / 4 * curvature / (2 * GRID.pixel) ** 2
    np.testing.assert_allclose(q[2:-2, 2:-2], expected, atol=1e-3 * np.abs(q).max())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Grid((0, 3), 1.0), "no grid"),
        (lambda: build_response(PARAMS, PSF, GRID), "psf is a LeakageParams"),
        (lambda: build_response(PSF, PARAMS, GRID, model="linear"), "unknown model"),
        (lambda: build_response(PSF, PARAMS, GRID, roll=np.nan), "roll holds NaN"),
        (lambda: build_response(PSF, replace(PARAMS, mu=-1.0), GRID), "negative"),
        (lambda: build_response(PSF, PARAMS, Grid((9000, 9000), 3.0)), "limits"),
        (lambda: predict(build_response(PSF, PARAMS, GRID), np.ones((3, 3))), "shape"),
        (lambda: LeakageParams.from_power_law(2.0, recon="x"), "unknown reconstruction"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(InputError, match=words):
        call()
