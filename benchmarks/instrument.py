"""The instrument as flown, against ixpeobssim's files and photons, and against our own photons.

    python benchmarks/instrument.py [PART...]

`tables`, `flat_field` and `xpobssim` need ixpeobssim. TRIALS sets the trials of `annulus` and
`footprints` (10).
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from astropy.io import fits
from report import run, show

import jaxleak
from jaxleak.io.events.exposure import describe_exposure
from jaxleak.io.responses.caldb import find_responses
from jaxleak.model.detector import built_in_rmf, built_in_vignetting, gray_transmission
from jaxleak.model.params import channel_energies

TRIALS = int(os.environ.get("TRIALS", 10))
CENTER = (30.0, 45.0)
MODEL = """
from ixpeobssim.srcmodel.bkg import xPowerLawInstrumentalBkg
from ixpeobssim.srcmodel.polarization import constant
from ixpeobssim.srcmodel.roi import xPointSource, xROIModel, xUniformDisk
from ixpeobssim.srcmodel.spectrum import power_law

ROI_MODEL = xROIModel(30.0, 45.0, {source})
"""
XPOBSSIM = """
import ixpeobssim.bin.xpobssim as tool

tool.DU_IDS = [{du}]
words = "--configfile model.py --outfile events --seed 1 --deadtime 0 {options}".split()
tool.xpobssim(**vars(tool.PARSER.parse_args(words)))
"""


def lacks_ixpeobssim():
    if find_spec("ixpeobssim") is None:
        print("  skipped, as ixpeobssim is not installed")
        return True
    return False


def run_xpobssim(folder, source, du, options):
    """One detector's event file."""
    (Path(folder) / "model.py").write_text(MODEL.format(source=source))
    subprocess.run(
        [sys.executable, "-c", XPOBSSIM.format(du=du, options=options)],
        cwd=folder,
        env=os.environ | {"HOME": folder, "IXPEOBSSIM_DATA": folder},
        capture_output=True,
        check=True,
    )
    return Path(folder) / f"events_du{du}.fits"


def tables():
    """The built-in responses against ixpeobssim's files, from 2 to 8 keV (DU1, DU2, DU3)"""
    if lacks_ixpeobssim():
        return
    sets, gray = (
        [
            find_responses(
                "ixpeobssim", du, "mom", [fits.Header({"DATE-OBS": "2024-02-01"} | more)]
            )
            for du in (1, 2, 3)
        ]
        for more in ({}, {"FILTER": "GRAY"})
    )
    energy, theta = channel_energies((2.0, 8.0)), np.arange(0, 481, 10.0)[:, None]
    ours = built_in_vignetting()(theta, energy)
    worst = [np.abs(one.vignetting(theta, energy) - ours).max() for one in sets]
    show("vignetting out to 8', worst difference", worst)
    passed = [dim.area(energy) / one.area(energy) for dim, one in zip(gray, sets, strict=True)]
    show("gray filter, worst (%)", 100 * np.abs(gray_transmission(energy) / passed - 1).max(1))
    weighted = jaxleak.Observation.from_arrays(
        {1: dict.fromkeys(["x", "y", "q", "u", "energy"], (3.0,))}, center=CENTER
    ).segments[0]
    ratio = weighted.responses.area(energy, True) / weighted.responses.area(energy)
    worst = [np.abs(ratio * one.area(energy) / one.area(energy, True) - 1).max() for one in sets]
    show("area for W_MOM over plain, worst (%)", 100 * np.array(worst))

    def band(responses, rmf, index):
        rate = responses.area(rmf.energy) * rmf.energy**-index * rmf.matrix[:, 50:200].sum(1)
        return np.array([rate.sum(), np.average(responses.mu(rmf.energy), weights=rate)])

    for index in (1, 2, 3):
        off = [band(one, built_in_rmf(), index) / band(one, one.rmf, index) - 1 for one in sets]
        for name, values in zip(("counts", "mu"), np.transpose(off), strict=True):
            show(f"RMF, index {index}: error of the {name} (%)", 100 * values, digits=2)


def flat_field():
    """xpobssim's flat fields over the built-in exposure, where that is above a fifth"""
    if lacks_ixpeobssim():
        return
    disk = "xUniformDisk('sky', 30.0, 45.0, 0.17, power_law(1.0, 2.0), constant(0), constant(0))"
    cases = {
        "sky, DU1": (disk, 1, "--duration 100000 --emin 1.8 --emax 9"),
        "sky, DU2, 0.8'": (
            disk,
            2,
            "--duration 600000 --emin 1.8 --emax 9 --roll 25 --ditherampl 0.8",
        ),
        "particles, DU3": ("xPowerLawInstrumentalBkg(1.5)", 3, "--duration 100000 --roll 200"),
    }
    sky = jaxleak.SkyGrid(jaxleak.Grid((150, 150), 7.8), *CENTER)
    west, north = sky.grid.coordinates()
    sector = np.floor(np.angle(west + 1j * north) / (np.pi / 2) + 2.3).astype(int) % 4
    for name, (source, du, options) in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            observation = jaxleak.read_observation(run_xpobssim(folder, source, du, options))
            maps = jaxleak.bin_events(observation, sky, band=(2, 8) if source == disk else None)
            print(f" {name}: {describe_exposure(observation.segments[0])['summary']}")
        exposure = (maps.exposure if source == disk else maps.coverage)[0]
        used = exposure > 0.2
        zone = (4 * np.digitize(exposure, [0.4, 0.6, 0.8]) + sector)[used]
        counts, expected = (np.bincount(zone, image[used]) for image in (maps.counts[0], exposure))
        off = np.abs(counts / expected * expected.sum() / counts.sum() - 1)
        show("worst of 16 zones (%)", 100 * off.max(), "<= 3", off.max() <= 0.03, 1)
        show("its counting error (%)", 100 / np.sqrt(counts[off.argmax()]), digits=1)
        cell = (np.add.outer(np.arange(150) // 5 * 30, np.arange(150) // 5))[used]
        counts, expected = (np.bincount(cell, image[used]) for image in (maps.counts[0], exposure))
        counts, expected = counts[expected > 0], expected[expected > 0]
        expected *= counts.sum() / expected.sum()
        show('chi2 per cell of 39"', np.mean((counts - expected) ** 2 / expected))


def xpobssim():
    """xpobssim's point source of q = 0.2, u = 0, with --no-leakage --psf symmetric"""
    if lacks_ixpeobssim():
        return
    for name, dec, options in (("on axis", 45, ""), ("4' off", 45.0667, ""), ("gray", 45, "True")):
        source = f"xPointSource('a', 30.0, {dec}, power_law(10.0, 2.0), constant(0.2), constant(0))"
        options = "--duration 40000 --grayfilter True" if options else "--duration 8000"
        with tempfile.TemporaryDirectory() as folder:
            path = run_xpobssim(folder, source, 1, options)
            observation = jaxleak.read_observation(path, gray_filter=name == "gray")
            result = jaxleak.correct_leakage(observation, leakage=False, psf="symmetric")
        row, pull = result.summary()["detectors"][0], (result.q - 0.2) / result.q_err
        show(
            f"{name}: q, u, error", [result.q, result.u, result.q_err], "q = 0.2", abs(pull) < 3, 4
        )
        show(f"{name}: chi2 in I; in Q and U", [row["chi2_i"], row["chi2_qu"]])


def stretch():
    """3e6 photons of a point source 4' off axis, with the model `exact` (DU1, DU2, DU3)"""
    for truth in (1, 0):
        with tempfile.TemporaryDirectory() as folder:
            flown = {"as_flown": True, "pointing": (170, -170), "roll": 0.7, "blur": 1.0}
            jaxleak.simulate_observation(
                folder, counts=3e6, q=0.1, psf_stretch=truth, seed=5 + truth, **flown
            )
            # As in a file from orbit, nothing then tells how the photons were drawn.
            for path in Path(folder).glob("event_l2/*"):
                with fits.open(path, "update") as hdus:
                    for hdu in hdus:
                        del hdu.header["SIM_*"]
            observation = jaxleak.read_observation(folder)
            for asked in ("fit", None, 1 - truth):
                found = jaxleak.correct_leakage(observation, model="exact", psf_stretch=asked)
                report_stretch(found, truth, asked)


def report_stretch(found, truth, asked):
    print(f" drawn with {truth}, psf_stretch={asked}")
    summary, judged = found.summary(), asked != 1 - truth
    for name, most in (("chi2_i", 1.3), ("chi2_qu", 1.1)):
        chi2 = [row[name] for row in summary["detectors"]]
        show(name, chi2, *((f"<= {most}", max(chi2) <= most) if judged else ()))
    value, error = (summary["segments"][0][key] for key in ("psf_stretch", "psf_stretch_err"))
    if asked == "fit":
        show("strength, error", [value, error], f"{truth}", abs(value - truth) < 2 * error, 4)
    elif asked is None:
        show("strength", value)
    show("q, error (truth 0.1)", [found.q, found.q_err], digits=4)


def annulus():
    """The background from an annulus of 300" to 450", over the truth: mean and error of the mean"""
    for dither, pointing in ((96, (0, 0)), (48, (0, 0)), (96, (120, 0)), (48, (-85, 85))):
        ratios = []
        for seed in range(TRIALS):
            with tempfile.TemporaryDirectory() as folder:
                flown = {"as_flown": True, "dither": dither, "pointing": pointing, "roll": seed}
                jaxleak.simulate_observation(
                    folder, counts=3e4, background=800, du=1, psf_stretch=0, seed=seed, **flown
                )
                # The dither must then be found from the events.
                with fits.open(next(Path(folder).glob("event_l2/*")), "update") as hdus:
                    for hdu in hdus:
                        del hdu.header["SIM_*"]
                found = jaxleak.correct_leakage(folder, background=(300, 450))
            level = found.summary()["segments"][0]["background"] * (60 / found.sky.pixel) ** 2
            ratios.append(level / 800)
        mean, error = np.mean(ratios), np.std(ratios, ddof=1) / np.sqrt(TRIALS)
        name = f'dither {dither}", pointing {np.hypot(*pointing):.0f}" off'
        show(name, [mean, error], "1 +- 0.02", abs(mean - 1) < 0.02)


def footprints():
    """Uncut fields: how many got a false cut, a false doubt, a false outline; and seconds each"""
    images = {"point": None}
    if spec := find_spec("ixpeobssim"):
        home = Path(spec.origin).parent / "config/fits"
        names = {"Tycho": "tycho_4p1_6p1_keV", "MSH 15-52": "msh1552_chandra_E2100-10000_FLUXED"}
        images |= {name: jaxleak.read_image(home / f"{file}.fits") for name, file in names.items()}
    for name, image in images.items():
        found, seconds = [], 0.0
        for seed in range(TRIALS):
            counts, background = ((3e3, 10), (1e5, 0), (1e5, 100))[seed % 3]
            with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
                flown = {"edge": True, "dither": 96, "vignetting": True, "roll": seed, "du": 1}
                jaxleak.simulate_observation(
                    folder,
                    counts=counts,
                    intensity=image,
                    background=background,
                    seed=seed,
                    **flown,
                )
                segment, start = jaxleak.read_observation(folder).segments[0], time.process_time()
                about = describe_exposure(segment)
                seconds += time.process_time() - start
            found.append([about["cut_share"] > 0, about["cut_suspected"], bool(about["refined"])])
        show(f"{name}, {TRIALS} fields", [*np.sum(found, 0), seconds / TRIALS], digits=2)


if __name__ == "__main__":
    run([tables, flat_field, xpobssim, annulus, footprints, stretch])
