"""The same jobs in plain SciPy, and in LeakageLib, for `speed.py` to compare with."""

import contextlib
import io
import logging
from importlib.util import find_spec

import numpy as np
from scipy import ndimage, signal
from speed_events import clock

PIXEL = 110 / 37
HAS_LEAKAGELIB = find_spec("leakagelib") is not None


def scipy_kernels(image, params, side, roll):
    """The Mueller matrix at every lag of a square map: a spline turn, then central differences."""
    y, x = np.mgrid[-side - 3 : side + 4, -side - 3 : side + 4]
    cos, sin, middle = np.cos(roll), np.sin(roll), (np.array(image.shape) - 1) / 2
    at = [middle[0] - x * sin + y * cos, middle[1] + x * cos + y * sin]
    psf = ndimage.map_coordinates(image, at, order=3)

    def d(maps, *axes):
        for axis in axes:
            maps = (np.roll(maps, -1, axis) - np.roll(maps, 1, axis)) / (2 * PIXEL)
        return maps

    def lap(maps):
        return d(maps, 0, 0) + d(maps, 1, 1)

    def c(maps):
        return d(maps, 0, 0) - d(maps, 1, 1)

    def s(maps):
        return -2 * d(maps, 0, 1)

    def harmonics(weight):
        par2, perp2 = (weight @ sigma**2 for sigma in (params.sigma_par, params.sigma_perp))
        par4, perp4 = weight @ params.k_par**4, 3 * weight @ params.sigma_perp**4
        i = weight.sum() * psf + lap((par2 + perp2) / 4 * psf + (par4 + perp4) / 64 * lap(psf))
        second = (par2 - perp2) / 4 * psf + (par4 - perp4) / 48 * lap(psf)
        fourth = (par4 - perp4) / 192 * psf
        return i, c(second), s(second), c(c(fourth)) - s(s(fourth)), 2 * c(s(fourth))

    plain, (i, q, u, x4, y4) = harmonics(params.weight), harmonics(params.weight * params.mu)
    rows = [
        [plain[0], q / 2, u / 2],
        [plain[1], i + x4 / 2, y4 / 2],
        [plain[2], y4 / 2, i - x4 / 2],
    ]
    return np.array(rows)[..., 4:-4, 4:-4]


def scipy_predict(kernels, intensity, q, u):
    """One `fftconvolve` for each element of each detector's matrix."""
    planes = (intensity * np.array([np.ones_like(q), q, u]))[None, None]
    return signal.fftconvolve(kernels, planes, "valid", axes=(-2, -1)).sum(2)


class LeakageLib:
    """Its three detectors, for one intensity image."""

    def __init__(self, intensity, rolls):
        logging.disable(logging.WARNING)
        with contextlib.redirect_stdout(io.StringIO()):
            import leakagelib

        self.package, self.rolls = leakagelib, rolls
        self.source = leakagelib.Source(np.array(intensity), PIXEL)
        self.spectrum = leakagelib.DataSpectrum.from_power_law_index(2)
        self.combos = self.build()

    def build(self):
        """Load and turn the PSFs, and convolve them with the intensity."""
        package, source = self.package, self.source
        psfs = (package.PSF.sky_cal(du, source, roll) for du, roll in enumerate(self.rolls, 1))
        return [package.PSFSourceCombo(source, psf, use_nn=False) for psf in psfs]

    def predict(self, q, u):
        for combo in self.combos:
            combo.source.polarize_array(np.array([q, u]))
            combo._prepare_source_polarization()
        return np.array([combo.compute_leakage(self.spectrum) for combo in self.combos])

    def extraction_seconds(self, observed, steps=150):
        """Its tutorial's fit, scaled to 5,000 steps.

        Its loop does not refresh the prediction when q and u change, and diverges. The refresh is
        put back here, as its release 1.1 had it.
        """
        source = self.combos[0].source

        def refreshed(combo, compute):
            def compute_leakage(*args, **options):
                combo.source = source
                combo._prepare_source_polarization()
                return compute(*args, **options)

            return compute_leakage

        for combo in self.combos:
            combo.compute_leakage = refreshed(combo, combo.compute_leakage)
        counts = observed[:, 0]
        ratios = (observed[:, n] / np.maximum(counts, 1) for n in (1, 2))
        settings = {"max_rate": 0.02, "regularize_coeff": 0.4, "report_frequency": None}
        start = clock()
        with contextlib.redirect_stdout(io.StringIO()):
            self.package.extended.fit_extended(
                self.combos, self.spectrum, counts, *ratios, num_iter=steps, **settings
            )
        return (clock() - start) * 5000 / steps
