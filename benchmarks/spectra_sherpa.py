"""Fit a power law of constant polarization to a folder of Stokes spectra, with Sherpa.

It is used as `spectra_fitter.py` is, and holds the recipe of the manual.
"""

import json
import logging
import sys
from glob import glob

import numpy as np
from sherpa.astro import ui

KEV = 1.602177e-9  # erg


def fit(folder):
    """Index, flux from 2 to 8 keV in erg/cm²/s, q and u, each with its error."""
    ui.clean()
    law = ui.create_model_component("powlaw1d", "law")
    q, u = (ui.create_model_component("scale1d", name) for name in "qu")
    q.c0, u.c0, law.gamma, law.ref = 0, 0, 2, 3
    for ending, model in {"pha1": law, "pha1q": q * law, "pha1u": u * law}.items():
        for path in glob(f"{folder}/source_du?_{ending}.fits"):
            ui.load_pha(path, path, use_errors=True)
            if ui.get_data(path).background_ids:
                ui.subtract(path)
            ui.set_source(path, model)
    ui.notice(2.01, 7.99)
    ui.set_stat("chi2")
    ui.fit()
    ui.covar()
    best = ui.get_covar_results()
    draws = np.random.default_rng(0).multivariate_normal(best.parvals, best.extra_output, 4000)
    drawn = dict(zip(best.parnames, draws.T, strict=True))
    energy = np.arange(2.005, 8, 0.01)[:, None]
    flux = KEV * 0.01 * np.sum(drawn["law.ampl"] * energy * (energy / 3) ** -drawn["law.gamma"], 0)
    values = {"index": drawn["law.gamma"], "flux": flux, "q": drawn["q.c0"], "u": drawn["u.c0"]}
    return {name: [float(np.mean(v)), float(np.std(v))] for name, v in values.items()}


if __name__ == "__main__":
    logging.getLogger("sherpa").setLevel(logging.ERROR)
    for name in sys.argv[1:]:
        print("RESULT", json.dumps(fit(name)), flush=True)
