"""Write one small file of each format into a new folder, with what a reader must find in it.

    python tests/released/write_formats.py tests/released/formats/VERSION

Run it when a format's version rises. The folders of earlier releases never change.
"""

import contextlib
import gzip
import json
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits

import jaxleak
from jaxleak.summary import plain

SOURCE = {"du": 2, "q": 0.3, "u": -0.2, "center": (83.633, 22.0145), "seed": 0}
MAPS = {"pixel": 8.0, "size": 56.0}
GRID = jaxleak.Grid((9, 9), 8.0)


def reading(path):
    """What the file gives through the public interface, as JSON."""
    kind = path.name.split(".")[0]
    if kind == "observation":
        observation = jaxleak.read_observation(path)
        (segment,) = observation.segments
        events = observation.events(segment)
        columns = {name: getattr(events, name) for name in ("x", "y", "energy", "q", "u")}
        return {"roll": segment.roll, "means": {k: float(v.mean()) for k, v in columns.items()}}
    if kind == "pmap":  # for ixpeobssim, and no input of ours
        return {name: float(fits.getdata(path, name).sum()) for name in "IQU"}
    if kind == "image":
        image = jaxleak.read_image(path)
        return plain({"row": image.data[3].tolist(), "corner": image.to_sky(0, 0)})
    if kind == "psf":
        return {"density": float(jaxleak.read_psf(path).density(3.0, -6.0))}
    result = jaxleak.load(path)
    found = {"summary": result.summary()}
    if kind == "extraction":
        found["north"] = result.mean_polarization(result.grid.coordinates()[1] > 0)
    if kind == "calibration":
        found["density"] = [float(psf.density(3.0, -6.0)) for psf in result.psfs.values()]
    return plain(found)


def write(folder, scratch):
    sky = jaxleak.SkyGrid(GRID, *SOURCE["center"])
    image = scratch / "image.fits"
    jaxleak.write_image(image, jaxleak.make_nebula(GRID).intensity, sky)
    jaxleak.simulate_observation(folder / "observation", counts=100, compress=True, **SOURCE)
    point = jaxleak.simulate_observation(scratch / "point", **SOURCE)
    nebula = jaxleak.simulate_observation(scratch / "nebula", intensity=image, **SOURCE)

    calibration = jaxleak.calibrate_psfs(point, prior_weight=30)
    core = jaxleak.ImagePSF(calibration.psfs[2].image[196:-196, 196:-196], 110 / 37)
    psfs = {2: core, 3: jaxleak.load_psf(3)}  # both layouts, and small
    with jaxleak.checkpointing(folder / "checkpoint.npz"):
        jaxleak.fit_events(point, radius=60)
    fit = jaxleak.fit_events(point, radius=60, polarization="rotating", compare=["unpolarized"])
    correction = jaxleak.correct_leakage(point, **MAPS)
    results = {
        "prediction": jaxleak.predict_leakage(du=2, roll=0.7, **MAPS),
        "correction": correction,
        "coarse": correction.coarse(16),
        "comparison": jaxleak.compare_psfs(point, **MAPS),
        "extraction": jaxleak.extract_polarization(nebula, intensity=image, **MAPS),
        "aperture": jaxleak.measure_aperture(point, aperture=20.0),
        "event-fit": fit,
        "calibration": replace(calibration, psfs=psfs, residuals=np.float32(calibration.residuals)),
    }
    for kind, result in results.items():
        result.save(scratch / f"{kind}.fits")
    jaxleak.measure_spectra(point, aperture=20.0).save(scratch / "spectra")
    (scratch / "spectra/spectra.fits").rename(scratch / "spectra.fits")
    correction.save_pmap(scratch / "pmap")
    next((scratch / "pmap").iterdir()).rename(scratch / "pmap.fits")
    jaxleak.write_psf(scratch / "psf.fits", core, 2)
    for path in scratch.glob("*.fits"):
        (folder / f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes()))


if __name__ == "__main__":
    (folder := Path(sys.argv[1]).absolute()).mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write(folder, Path())  # so that the files record relative paths
    found = {path.name: reading(path) for path in sorted(folder.iterdir()) if path.suffix != ".npz"}
    (folder / "expected.json").write_text(json.dumps(found, indent=1) + "\n")
