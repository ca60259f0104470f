"""The Fourier factors against difference stencils, quadrature and limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

from jaxleak import LeakageParams
from jaxleak.model.harmonics import track_characteristic, transfer_functions
from jaxleak.model.psf import STENCIL

PARAMS = LeakageParams(sigma_par=4.0, sigma_perp=1.3, k_par=4.6, mu=0.3)

# The upper left quadrant of each 9 x 9 matrix in appendix A of Dinsmore & Romani (2024), as
# {(|dy|, |dx|): entry}; rows are read as increasing y. The odd ones change sign with dx * dy.
APPENDIX = {
    "z_sigma": (1 / 16, 2, {(0, 0): -4, (0, 2): 1, (2, 0): 1}),
    "q_sigma": (1 / 16, 2, {(0, 2): -1, (2, 0): 1}),
    "u_sigma": (1 / 16, 2, {(1, 1): -2}),
    "z_k": (1 / 1024, 4, {(0, 0): 20, (0, 2): -8, (2, 0): -8, (2, 2): 2, (0, 4): 1, (4, 0): 1}),
    "q_k": (1 / 768, 4, {(0, 2): 4, (2, 0): -4, (0, 4): -1, (4, 0): 1}),
    "u_k": (1 / 768, 4, {(1, 1): 12, (1, 3): -2, (3, 1): -2}),
    "x_k": (1 / 768, 4, {(0, 0): 12, (0, 2): -8, (2, 0): -8, (2, 2): 6, (0, 4): -1, (4, 0): -1}),
    "y_k": (1 / 768, 4, {(3, 1): 4, (1, 3): -4}),
}


def matrix(name):
    factor, power, entries = APPENDIX[name]
    dy, dx = np.mgrid[-4:5, -4:5]
    values = np.vectorize(lambda y, x: entries.get((abs(y), abs(x)), 0))(dy, dx)
    return values * np.where(dx % 2, np.sign(dx * dy), 1) * factor / STENCIL**power


def test_taylor_factors_equal_the_matrices_of_the_appendix(x64):
    image = np.pad(np.random.default_rng(0).random((12, 15)), 6)
    ky, kx = (2 * np.pi * np.fft.fftfreq(n, STENCIL) for n in image.shape)
    plain, modulated = transfer_functions(PARAMS, jnp.array(kx[None, :]), jnp.array(ky[:, None]))

    s_plus, s_minus = 4.0**2 + 1.3**2, 4.0**2 - 1.3**2
    k_plus, k_minus = 4.6**4 + 3 * 1.3**4, 4.6**4 - 3 * 1.3**4
    stencils = [
        np.pad([[1.0]], 4) + s_plus * matrix("z_sigma") + k_plus * matrix("z_k"),
        s_minus * matrix("q_sigma") + k_minus * matrix("q_k"),
        s_minus * matrix("u_sigma") + k_minus * matrix("u_k"),
        -k_minus / 4 * matrix("x_k"),
        -k_minus / 4 * matrix("y_k"),
    ]
    for factor, times_mu, stencil in zip(plain, modulated, stencils, strict=True):
        ours = np.fft.ifft2(np.fft.fft2(image) * factor).real
        np.testing.assert_allclose(ours, signal.correlate2d(image, stencil, "same"), atol=1e-14)
        np.testing.assert_allclose(times_mu, 0.3 * factor, atol=1e-15)


@pytest.mark.parametrize("k_par", [4.3, 4.0 * 3**0.25, 6.0])
def test_exact_factors_equal_the_average_over_track_angles(x64, k_par):
    kx, ky = np.random.default_rng(1).uniform(-0.7, 0.7, (2, 40))
    psi = np.linspace(0, np.pi, 400, endpoint=False)[:, None]
    along, across = -kx * np.sin(psi) + ky * np.cos(psi), kx * np.cos(psi) + ky * np.sin(psi)
    blur = track_characteristic(along, 4.0, k_par) * np.exp(-((1.3 * across) ** 2) / 2)
    waves = [1, 2 * np.cos(2 * psi), 2 * np.sin(2 * psi), 2 * np.cos(4 * psi), 2 * np.sin(4 * psi)]
    params = LeakageParams(4.0, 1.3, k_par, 0.3)
    plain, _ = transfer_functions(params, jnp.array(kx), jnp.array(ky), model="exact")
    for factor, wave in zip(plain, waves, strict=True):
        np.testing.assert_allclose(factor, np.mean(blur * wave, axis=0), atol=2e-6)


@pytest.mark.parametrize("kappa", [1.2, 2.5, 3.0, 5.0])
def test_the_track_family_has_the_given_moments(x64, kappa):
    def derivative(order):
        f = lambda t: track_characteristic(t, 2.0, 2.0 * kappa**0.25)  # noqa: E731
        for _ in range(order):
            f = jax.grad(f)
        return f(0.0)

    assert derivative(2) == pytest.approx(-4.0)
    assert derivative(4) == pytest.approx(16.0 * kappa)


def test_the_gradient_is_continuous_at_the_gaussian(x64):
    slope = jax.jit(jax.grad(lambda kappa: track_characteristic(0.8, 2.0, 2.0 * kappa**0.25)))
    expected = np.exp(-1.28) * 1.6**4 / 24
    for kappa in (2.9998, 3.0, 3.0002):
        assert slope(kappa) == pytest.approx(expected, rel=0.02)


def test_the_spectrum_is_averaged_last():
    k = jnp.array([0.2, 0.5])
    both = LeakageParams(np.array([3.0, 8.0]), 1.0, np.array([3.5, 9.0]), np.array([0.1, 0.5]))
    parts = [LeakageParams(3.0, 1.0, 3.5, 0.1), LeakageParams(8.0, 1.0, 9.0, 0.5)]
    for model in ("taylor", "exact"):
        each = [np.array(transfer_functions(p, k, k / 2, model=model)) for p in parts]
        whole = np.array(transfer_functions(both, k, k / 2, model=model))
        np.testing.assert_allclose(whole, np.mean(each, axis=0), atol=1e-6)
