"""A whole analysis of a simulated nebula, through the code that real data goes through."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxleak.io.images.sky_image import write_image
from jaxleak.io.sky import SkyGrid
from jaxleak.jobs.correct.job import correct_leakage
from jaxleak.jobs.correct.result import Correction
from jaxleak.jobs.extract.job import extract_polarization
from jaxleak.jobs.extract.result import Extraction
from jaxleak.jobs.simulate.job import simulate_observation
from jaxleak.model.grid import Grid
from jaxleak.model.psf import STENCIL
from jaxleak.photons.nebulae import Nebula, make_nebula

_SKY = SkyGrid(Grid((61, 61), STENCIL), 83.633, 22.0145)
_OFFSETS = {1: (6.0, -4.0), 2: (4.5, -2.0), 3: (7.0, -5.5)}


class Demo(NamedTuple):
    """The truth on the grid `sky`, and what the jobs made of its photons."""

    sky: SkyGrid
    nebula: Nebula
    correction: Correction
    extraction: Extraction

    def score(self) -> dict[str, float]:
        """How near the truth the extraction came."""
        nebula, found = self.nebula, self.extraction
        misses = np.array([found.q - nebula.q, found.u - nebula.u])[:, nebula.mask]
        errors = np.array([found.q_err, found.u_err])[:, nebula.mask]
        return {
            "mean_error": np.hypot(*misses).mean(),
            "within_one_sigma": np.mean(np.abs(misses) < errors),
        }


def run_demo(folder: Path, counts: float, seed: int) -> Demo:
    """Simulate, correct and extract into `folder`."""
    # A toroidal field would be polarized radially, as leakage is.
    nebula = make_nebula(_SKY.grid, seed, field="turbulent", degree=0.3, point_share=0.3)
    image = folder / "intensity.fits"
    write_image(image, nebula.intensity, _SKY)
    write_image(folder / "true_q.fits", nebula.q, _SKY)
    write_image(folder / "true_u.fits", nebula.u, _SKY)
    observation = simulate_observation(
        folder / "observation",
        counts=counts,
        intensity=image,
        q=nebula.q,
        u=nebula.u,
        center=_SKY.center,
        offset=_OFFSETS,
        roll=0.7,
        background=counts * 1e-4,
        seed=seed,
        object="SIMULATED NEBULA",
    )
    # The photons are displaced to all orders, which only the exact model describes in full.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Q and U miss")  # of a uniform polarization, rightly
        correction = correct_leakage(observation, intensity=image, model="exact")
    correction.save(folder / "corrected.fits")
    extraction = extract_polarization(observation, intensity=image, model="exact")
    extraction.save(folder / "extracted.fits")
    return Demo(_SKY, nebula, correction, extraction)
