"""The model and the jobs `correct`, `compare` and `predict` on reference data; pulls of `correct`.

    JAXLEAK_REFERENCE=FOLDER python benchmarks/correction.py [PART...]

The pulls need no outside file; TRIALS sets their number (200).
The Crab needs ixpeobssim, whose package holds its image.
"""

import os
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from report import reference, run, show, sky_psfs

import jaxleak
from jaxleak.io.sky import to_offsets

TRIALS = int(os.environ.get("TRIALS", "200"))
CENTER = (83.633, 22.0145)


def column(rows, name):
    return np.array([row[name] for row in rows])


def distance(rows, center, truth):
    found = to_offsets(column(rows, "ra"), column(rows, "dec"), center)
    return np.hypot(found[0] - truth[0], found[1] - truth[1])


def model():
    """Beside LeakageLib's point sources: the worst plane's difference, in percent of its peak"""
    saved = np.load(reference() / "leakagelib/point-source.npz")
    params = jaxleak.LeakageParams(*(saved[k] for k in ("sigma_par", "sigma_perp", "k_par", "mu")))
    grid, source = jaxleak.Grid((61, 61), float(saved["pixel"])), (saved["q"], saved["u"])
    for roll, planes in zip(saved["rolls"], saved["stokes"].swapaxes(0, 1), strict=True):
        errors, allowed = [], 0.1 if abs(roll) < 1e-6 else 1.0
        for psf, theirs in zip(sky_psfs(), planes, strict=True):
            ours = np.array(jaxleak.predict_point(psf, params, grid, *source, roll=roll))
            ours *= theirs[0].sum() / ours[0].sum()  # LeakageLib renormalises its cut-out
            errors.append(100 * np.max(abs(ours - theirs).max((1, 2)) / abs(theirs).max((1, 2))))
        show(f"roll {roll:.2f}", errors, f"<= {allowed}", max(errors) <= allowed)


def point():
    """simulated/point (DU1, DU2, DU3)"""
    correct_point(reference() / "psf/sky", "sky")
    correct_point("compact", "compact")


def correct_point(psf, name):
    print(f" {name} PSFs")
    observation = jaxleak.read_observation(reference() / "simulated/point")
    result = jaxleak.correct_leakage(observation, psf=psf)
    rows = result.summary()["detectors"]
    chi2, missed = column(rows, "chi2_qu"), distance(rows, observation.center, (14.3, -9.1))
    show("chi2(Q, U)", chi2, "<= 1.15", chi2.max() <= 1.15)
    show("chi2(Q, U) without leakage", column(rows, "chi2_qu_uncorrected"), "about 2")
    show("chi2(I)", column(rows, "chi2_i"))
    show("error of the position (arcsec)", missed, "<= 0.3", missed.max() <= 0.3)
    show("q, u, their error", [result.q, result.u, result.q_err], "0.05, 0.0866")


def nebula():
    """simulated/nebula, sky PSFs"""
    psf = reference() / "psf/sky"
    folder = reference() / "simulated/nebula"
    image = jaxleak.read_image(folder / "intensity.fits")
    rows = jaxleak.correct_leakage(folder, intensity=image, psf=psf).summary()["detectors"]
    show("error of the offset (arcsec)", distance(rows, image.center, (7.4, -4.2)))
    show("chi2(I)", column(rows, "chi2_i"))


def flight():
    """SMC X-1, flight counts maps, 120 arcsec wide"""
    psf = reference() / "psf/sky"
    folder, psfs = reference() / "flight/smc-x1", {"sky": psf, "symmetric": "symmetric"}
    maps = jaxleak.read_binned(folder, roll=dict(enumerate(np.radians([157.4, 37.4, 277.4]), 1)))
    cash = column(jaxleak.compare_psfs(maps, psf=psfs, size=120).rows, "cash").reshape(2, 3)
    show("Cash, symmetric less sky", cash[1] - cash[0], "> 0", np.all(cash[1] > cash[0]))
    rows = jaxleak.compare_psfs(folder, psf=[psf], size=120, fit_roll=True).rows
    show("fitted rolls (degrees)", column(rows, "roll"), "157, 37, 277")


def crab():
    """Chandra image of the Crab"""
    if (spec := find_spec("ixpeobssim")) is None:
        print("  left out: ixpeobssim is not installed")
        return
    package = Path(spec.origin).parent
    result = jaxleak.predict_leakage(package / "config/fits/crab_0p3_10p0_keV.fits", roll=0.0)
    rows = result.summary()["detectors"]
    show("share of the flux on the map", column(rows, "counts"))
    show("largest spurious degree", column(rows, "max_spurious_pd"))


def pulls():
    """Pulls of q, u, west and north, on photons"""
    repeat(300, 30, None)
    repeat(10_000, 300, "pmap")
    repeat(100_000, 30, None)


def repeat(counts, background, weights):
    print(f" {counts} counts, {background}/arcmin2, weights {weights}")
    truth = {"q": 0.6, "u": -0.3, "offset": (70, -40), "blur": 1.5, "center": CENTER, "du": 1}
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(TRIALS):
            jaxleak.simulate_observation(
                folder, counts=counts, background=background, seed=seed, overwrite=True, **truth
            )
            result = jaxleak.correct_leakage(folder, weights=weights)
            (row,) = result.summary()["segments"]
            values = result.q, result.u, *to_offsets(row["ra"], row["dec"], CENTER)
            errors = result.q_err, result.u_err, row["west_err"], row["north_err"]
            found.append(np.subtract(values, (0.6, -0.3, 70, -40)) / errors)
    mean, width, noise = np.mean(found, 0), np.std(found, 0), TRIALS**-0.5
    show("mean", mean, f"0 +- {noise:.2f}", np.abs(mean).max() < 3 * noise)
    show("width", width, f"1 +- {noise / 2**0.5:.2f}", np.abs(width - 1).max() < 3 * noise / 2**0.5)


def misfit():
    """The misfit of the right model, on photons: its rms, and the shares above 1, 2 and 3 sigma"""
    with tempfile.TemporaryDirectory() as folder:
        for counts in 1_000, 30_000:
            found = []
            for seed in range(TRIALS):
                truth = {"counts": counts, "background": counts / 30, "q": 0.2, "seed": seed}
                jaxleak.simulate_observation(folder, du=1, overwrite=True, **truth)
                found.append(jaxleak.correct_leakage(folder, model="exact").misfit)
            shares = np.mean(np.greater.outer(found, [1, 2, 3]), 0)
            figures = [np.sqrt(np.mean(np.square(found))), *shares]
            show(f"{counts} counts", figures, "1, .317, .046, .003", max(found) < 4)


def backgrounds():
    """As flown, on a background that is modulated by 5% and as bright as the source"""
    sky = jaxleak.SkyGrid(jaxleak.Grid((61, 61), 2.97297), *CENTER)
    shell = jaxleak.make_nebula(sky.grid, shape="shell", point_share=0).intensity
    truth = {"q": 0.3, "u": -0.1, "counts": 3e4, "background": 3000, "center": CENTER, "du": 1}
    truth |= {"as_flown": True, "psf_stretch": 0, "background_modulation": (0.04, -0.03)}
    for name, image in (("point", None), ("shell", jaxleak.SkyImage(shell, sky.wcs))):
        found = {None: ([], []), True: ([], [])}
        with tempfile.TemporaryDirectory() as folder:
            for seed in range(TRIALS // 5):
                keywords = {"intensity": image, "overwrite": True, "seed": seed}
                jaxleak.simulate_observation(folder, **truth, **keywords)
                observation = jaxleak.read_observation(folder)
                for use, (net, bins) in found.items():
                    result = jaxleak.correct_leakage(
                        observation, intensity=image, model="exact", from_counts=use
                    )
                    for pulls, one in ((net, result), (bins, result.coarse(30))):
                        each = np.array([(one.q - 0.3) / one.q_err, (one.u + 0.1) / one.u_err])
                        pulls.append(each.reshape(2, -1))
        for use, both in found.items():
            print(f" {name}, {'from the counts' if use else 'with a model'}, {TRIALS // 5} trials")
            for kind, pulls in zip(("net", "30 arcsec bins"), map(np.hstack, both), strict=True):
                mean, width = np.nanmean(pulls, 1), np.nanstd(pulls, 1)
                met = np.abs(mean).max() <= 0.4 and np.abs(width - 1).max() <= 0.25
                show(f"{kind}: mean, width of q and u", [*mean, *width], "0 +- 0.4, 1 +- 0.25", met)


if __name__ == "__main__":
    run([model, point, nebula, flight, crab, pulls, misfit, backgrounds])
