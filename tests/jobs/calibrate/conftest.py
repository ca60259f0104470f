"""Two sources for a calibration, and a measure of how wrong a PSF is."""

import numpy as np
import pytest

import jaxleak


@pytest.fixture(scope="session")
def sources(source):
    """Two sources that differ in everything."""
    return [
        source(300_000, 1, roll=0.4, at=(31.0, -12.0), background=40_000, q=0.2),
        source(150_000, 2, roll=2.6, at=(-4.4, 90.0), center=(10.0, 70.0), index=1.2),
    ]


@pytest.fixture(scope="session")
def calibration(sources):
    return jaxleak.calibrate_psfs(sources)


@pytest.fixture(scope="session")
def excess_chi2():
    """χ² per pixel that a wrong PSF adds to I at 10⁶ counts, with offset and flux free."""

    def measure(psf, truth):
        grid, params = jaxleak.Grid((41, 41), 3.0), jaxleak.LeakageParams.from_power_law(2.0)
        found, true = (
            1e6 * np.asarray(jaxleak.predict_point(one, params, grid, roll=1.5)[0], float)
            for one in (psf, truth)
        )
        bright = true > np.sort(true, axis=None)[-230]
        free = np.array([found, *np.gradient(found)])[:, bright] / np.sqrt(true[bright])
        return np.linalg.lstsq(free.T, np.sqrt(true[bright]))[1][0] / bright.sum()

    return measure
