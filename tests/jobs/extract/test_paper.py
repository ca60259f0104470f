"""Autodiff gradients of the paper's objective against its own formulas."""

import jax
import numpy as np
from scipy import signal

import jaxleak
from jaxleak.jobs.extract.paper import PaperData, PaperUnknowns, paper_objective

LAPLACIAN = np.array([[0, 1, 0], [1, -4, 1], [0, 1, 0]])


def test_autodiff_equals_the_hand_derived_gradient_and_finite_differences(x64, render_harmonics):
    grid, lags, mu, weight = jaxleak.Grid((9, 11), 3.0), jaxleak.Grid((17, 21), 3.0), 0.3, 0.01
    rng, params = np.random.default_rng(0), jaxleak.LeakageParams(4.0, 1.3, 4.6, mu)
    intensity, field = rng.random(grid.shape) + 0.1, rng.uniform(-0.5, 0.5, (2, *grid.shape))
    observed = rng.normal(0, 0.1, (2, 2, *grid.shape))
    detectors = [(jaxleak.load_psf(2), 0.3), (jaxleak.load_psf(3), 2.5)]
    responses = [jaxleak.build_response(psf, params, grid, roll) for psf, roll in detectors]

    by_hand = np.zeros_like(field)
    for (psf, roll), response, ratios in zip(detectors, responses, observed, strict=True):
        i0, q0, u0, x0, y0 = map(np.asarray, render_harmonics(psf, params, lags, roll))
        i, *linear = np.array(jaxleak.predict(response, intensity, *field))
        predicted = np.array(linear) / i
        dq, du = predicted - ratios
        along = dq * predicted[0] + du * predicted[1]

        def back(*terms, i=i):
            """The integral over x of value(x) / I_pred(x) times harmonic(x - r)."""
            pieces = (signal.convolve2d(h[::-1, ::-1], v / i, "valid") for v, h in terms)
            return mu * intensity * sum(pieces)

        by_hand[0] += back((2 * dq, i0), (-along, q0), (dq, x0), (du, y0))
        by_hand[1] += back((2 * du, i0), (-along, u0), (dq, y0), (-du, x0))
    for plane, values in zip(by_hand, field, strict=True):
        curvature = signal.convolve2d(values, LAPLACIAN, "valid")
        plane += 2 * weight * signal.convolve2d(curvature, LAPLACIAN, "full")

    stack, filled = jaxleak.stack_responses(responses), np.ones((2, *grid.shape))
    data = PaperData(stack, intensity, np.zeros((2, 0, 3, 3, 9, 11)), observed, filled)
    objective = jax.jit(lambda f: paper_objective(PaperUnknowns(f, np.zeros((0, 2))), data, weight))
    np.testing.assert_allclose(jax.grad(objective)(field), by_hand, atol=1e-12)
    step = 1e-5 * rng.standard_normal(field.shape)
    difference = (objective(field + step) - objective(field - step)) / 2
    np.testing.assert_allclose(difference, np.sum(by_hand * step), rtol=1e-6)
