"""Fit a power law of constant polarization to a folder of Stokes spectra, with 3ML and ixpepy.

`benchmarks/spectra.py` runs this in the fitter's own interpreter, so it imports nothing of jaxleak.
It takes the folders, and prints one line of JSON for each.
ixpepy 1.0.1 needs astromodels below 2.6.
"""

import json
import os
import sys
import types
from glob import glob
from pathlib import Path

import astromodels
import numpy as np
import threeML
from astropy.io import fits

try:
    from ixpepy.ixpeOGIPSpectrumLike import ixpeOGIPSpectrumLike
except ModuleNotFoundError as error:
    if error.name != "ixpepy.utils":
        raise
    # The wheel of ixpepy 1.0.1 lacks this module, from which it imports a name that it never uses.
    stand_in = types.ModuleType("ixpepy.utils.process_raw_data")
    stand_in.load_raw_detector_files = None
    sys.modules[stand_in.__name__] = stand_in
    from ixpepy.ixpeOGIPSpectrumLike import ixpeOGIPSpectrumLike

KEV = 1.602177e-9  # erg


def fit(folder):
    """Index, flux from 2 to 8 keV in erg/cm²/s, q and u, each with its error."""
    os.chdir(folder)
    sources, backgrounds = (sorted(glob(f"source_du?_{n}pha1*.fits")) for n in ("", "bkg_"))
    net = fits.getval(sources[0], "HDUCLAS2", "SPECTRUM") == "NET"
    data = ixpeOGIPSpectrumLike(use_poisson=not net)
    data.load_file_list(sources, backgrounds or None)
    data.set_energy_range("2.01-7.99")  # this also takes back the channels that hold no events
    law = astromodels.Powerlaw(K=1.0, index=-1.5, piv=3.0)
    q, u = astromodels.Constant(k=0.0), astromodels.Constant(k=0.0)
    component = astromodels.SpectralComponent("main", law, astromodels.StokesPolarization(Q=q, U=u))
    model = astromodels.Model(astromodels.PointSource("s", 0.0, 0.0, components=[component]))
    for constant in (q, u):
        constant.k.bounds, constant.k.delta = (-1, 1), 0.01
    likelihood = threeML.JointLikelihood(model, data.get_datalist())
    likelihood.fit(quiet=True)
    results = likelihood.results
    draws = {
        name: np.asarray(results.get_variates(parameter.path))
        for name, parameter in {"norm": law.K, "index": law.index, "q": q.k, "u": u.k}.items()
    }
    energy = np.arange(2.005, 8, 0.01)[:, None]
    flux = KEV * 0.01 * np.sum(draws["norm"] * energy * (energy / 3) ** draws["index"], axis=0)
    values = {"index": -draws["index"], "flux": flux, "q": draws["q"], "u": draws["u"]}
    return {name: [float(np.mean(v)), float(np.std(v))] for name, v in values.items()}


if __name__ == "__main__":
    for name in [Path(argument).resolve() for argument in sys.argv[1:]]:
        print("RESULT", json.dumps(fit(name)), flush=True)
