"""The extraction from event files."""

import json
import shutil
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import jaxleak
from jaxleak.cli.main import main

SKY = jaxleak.SkyGrid(jaxleak.Grid((31, 35), 4.0), 83.633, 22.0145)


def test_a_pulsar_in_a_shifted_nebula_with_background(tmp_path, capsys):
    """The image lacks the pulsar's flux, as a piled-up one would."""
    nebula, image = jaxleak.make_nebula(SKY.grid, 1, point_share=0), tmp_path / "image.fits"
    jaxleak.write_image(image, nebula.intensity, SKY)
    flux = nebula.intensity + np.pad([[1.0]], ((15, 15), (17, 17)))
    q, u = nebula.q.copy(), nebula.u.copy()
    q[15, 17], u[15, 17] = 0.3, -0.2
    source = {"intensity": flux, "pixel": 4.0, "q": q, "u": u, "center": SKY.center}
    folder = jaxleak.simulate_observation(
        tmp_path / "obs",
        counts=6e5,
        offset=(-21.0, 13.0),
        roll=1.0,
        background=300,
        seed=0,
        **source,
    )
    (tmp_path / "east.reg").write_text('icrs; circle(83.64,22.0145,14")\n')
    out, figure = tmp_path / "maps.fits", tmp_path / "maps.png"
    command = ["extract", folder, "--intensity", image, "--point-source", *SKY.center]
    command += ["--model", "exact", "--mean", tmp_path / "east.reg", "--samples", 16]
    assert main(list(map(str, [*command, "--out", out, "--figure", figure, "--json"]))) == 0
    summary = json.loads(capsys.readouterr().out)

    assert summary["converged"]
    assert summary["chi2"] == pytest.approx(1, abs=0.12)
    assert [row["du"] for row in summary["detectors"]] == [1, 2, 3]
    for row in summary["segments"]:
        assert (row["west"], row["north"]) == pytest.approx((-21, 13), abs=0.3)
    (pulsar,), (east,) = summary["point_sources"], summary["regions"]
    assert (pulsar["ra"], pulsar["dec"]) == pytest.approx(SKY.center, abs=1e-6)
    assert pulsar["share"] == pytest.approx(0.5, abs=0.03)
    inside = jaxleak.Region.circle(83.64, 22.0145, 14).contains(
        *SKY.to_sky(*SKY.grid.coordinates())
    )
    for name, truth in (("q", q), ("u", u)):
        assert pulsar[name] == pytest.approx(truth[15, 17], abs=3.5 * pulsar[f"{name}_err"])
        mean = np.average(truth[inside], weights=flux[inside])
        assert east[name] == pytest.approx(mean, abs=3.5 * east[f"{name}_err"])

    with fits.open(out) as hdus:
        for name in ("QN", "UN", "QN_ERR", "UN_ERR", "PD", "PA"):
            centre = WCS(hdus[name].header).pixel_to_world_values(17, 15)
            assert centre == pytest.approx(SKY.center, abs=1e-7)
        found = np.array([hdus["QN"].data, hdus["UN"].data])
        np.testing.assert_allclose(hdus["PA"].data, np.degrees(np.arctan2(*found[::-1])) / 2)
        pulls = (found - [nebula.q, nebula.u]) / hdus["QN_ERR"].data
    assert 0.55 < np.mean(np.abs(pulls[:, nebula.mask]) < 1) < 0.9
    assert figure.stat().st_size > 50_000
    assert jaxleak.load(out).summary().items() <= summary.items()
    if shutil.which("fitsverify"):
        assert b"verification OK" in subprocess.check_output(["fitsverify", "-q", out])


@pytest.mark.slow
def test_the_reference_nebula(reference):
    folder = reference / "simulated/nebula"
    found = jaxleak.extract_polarization(folder, intensity=folder / "intensity.fits")
    q, u, mask = (fits.getdata(folder / "truth.fits", name) for name in ("QN", "UN", "MASK"))
    assert np.hypot(found.q - q, found.u - u)[mask > 0].mean() <= 0.19


@pytest.mark.slow
def test_the_demo_recovers_its_nebula(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path / "demo"), "--counts", "5e5", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["converged"]
    assert summary["extraction"]["mean_error"] < 0.25
    assert all(row["chi2_qu"] < row["chi2_qu_uncorrected"] for row in summary["detectors"])
    assert {"corrected.png", "extracted.fits"} <= {p.name for p in (tmp_path / "demo").iterdir()}
    assert main(["demo", "--out", str(tmp_path / "demo")]) == 2


@pytest.mark.slow
def test_the_self_check_names_the_device_and_passes(capsys):
    assert main(["selfcheck", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["device"]
    assert [row["passed"] for row in summary["checks"]] == [True] * 5
