"""Spectral parts, and regions with their own spectra, against photons."""

import numpy as np
import pytest

import jaxleak
from jaxleak import DetectorBackground, ImageSource, PointSource, SpectralPart
from jaxleak.cli.main import main

CENTER = (83.633, 22.0145)
ENERGY = np.geomspace(1, 12, 2000)


def test_a_table_keeps_the_flux_of_a_line_that_is_narrower_than_a_channel():
    line = np.exp(-(((ENERGY - 2.455) / 0.004) ** 2) / 2) / (0.004 * np.sqrt(2 * np.pi))
    law = jaxleak.tabulated_spectrum((ENERGY, 1 + line))
    values = np.asarray(law(energy=np.arange(2.02, 3, 0.04)))
    assert np.sum(values / values[0] - 1) * 0.04 == pytest.approx(1.0, rel=0.01)


@pytest.mark.parametrize("layout", ["plain", "qdp", "edges"])
def test_tables_are_read_in_three_layouts(layout, tmp_path):
    low, high = ENERGY[:-1], ENERGY[1:]
    middle = (low + high) / 2
    columns, header = {
        "plain": ([middle], "keV,photons"),
        "qdp": ([middle, (high - low) / 2], "READ SERR 1\n@model.pco\n!"),
        "edges": ([low, high], "# low high photons"),
    }[layout]
    style = {"header": header, "comments": "", "delimiter": "," if layout == "plain" else " "}
    more = {"footer": "NO NO NO\n1 2 3"} if layout == "qdp" else {}
    np.savetxt(tmp_path / "model", np.transpose([*columns, middle**-2]), **style, **more)
    soft, hard = jaxleak.tabulated_spectrum(tmp_path / "model")(energy=np.array([2.02, 6.02]))
    assert soft / hard == pytest.approx((6.02 / 2.02) ** 2, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("energy\n1\n2\n", "two or more columns"),
        ("1 1\n2 x\n", "line 2"),
        ("1 1\n9 -1\n", "negative"),
        ("1000 1\n9000 1\n", "none below 15 keV"),
        ("2 0.5 0.1\n5 0.2 0.1\n9 0.1 0.1\n", "half width"),
    ],
)
def test_a_bad_table_is_named(text, message, tmp_path):
    (tmp_path / "model").write_text(text)
    with pytest.raises(jaxleak.InputError, match=message):
        jaxleak.tabulated_spectrum(tmp_path / "model")


def test_a_black_body_is_plancks_law():
    energy = np.array([2.0, 4.0, 8.0])
    values, planck = jaxleak.black_body(0.8)(energy=energy), energy**2 / np.expm1(energy / 0.8)
    np.testing.assert_allclose(values / values[0], planck / planck[0], rtol=1e-5)


def test_parts_must_leave_a_share_and_cover_the_band(point):
    steep = jaxleak.power_law(3.0)
    with pytest.raises(jaxleak.InputError, match="no share for the rest"):
        PointSource(spectrum=[SpectralPart("a", steep, share=0.5)])
    short = SpectralPart("thermal", jaxleak.tabulated_spectrum(([1, 5], [1, 1])))
    field = [PointSource(spectrum=[short, SpectralPart("b", steep)]), DetectorBackground()]
    with pytest.raises(jaxleak.InputError, match="source.thermal runs from 1.02 to 4.98 keV"):
        jaxleak.fit_events(point, field, radius=150)


@pytest.mark.slow
def test_soft_and_hard_light_at_one_place_are_told_apart(observe, pull):
    soft, hard = {"counts": 40_000, "index": 4.5}, {"counts": 60_000, "index": 1.0, "u": 0.4}
    parts = [
        SpectralPart("soft", jaxleak.tabulated_spectrum((ENERGY, ENERGY**-4.5))),
        SpectralPart("hard", jaxleak.power_law()),
    ]
    field = [PointSource(spectrum=parts), DetectorBackground(spectrum=None)]
    fit = jaxleak.fit_events(observe(soft, hard, du=[1], background=300), field, radius=150)
    truths = {"soft.q": 0, "soft.u": 0, "hard.q": 0, "hard.u": 0.4}
    truths |= {"hard.index": 1.0, "soft.share": 0.4}
    assert fit.converged and list(fit.stokes) == ["source.soft", "source.hard"]
    assert max(abs(pull(fit, f"source.{name}", value)) for name, value in truths.items()) < 3
    assert fit.errors["source.hard.u"] < 0.04 and fit.errors["source.soft.share"] < 0.02
    counts = fit.values["source.counts[du1]"] + fit.values["background.counts[du1]"]
    assert counts == pytest.approx(fit.segments[0]["counts"], rel=1e-3)


@pytest.mark.slow
def test_a_hard_knot_in_a_soft_nebula_has_its_own_index(observe, pull):
    sky = jaxleak.SkyGrid(jaxleak.Grid((81, 81), 2.0), *CENTER)
    x, y = sky.grid.coordinates()
    inside, knot = np.hypot(x, y) < 70, np.hypot(x - 30, y) < 13

    def spread(mask):
        return lambda n, rng: np.array([x[mask], y[mask]])[:, rng.integers(mask.sum(), size=n)]

    soft = {"counts": 200_000, "index": 3.0, "at": spread(inside & ~knot)}
    hard = {"counts": 40_000, "index": 1.6, "u": 0.35, "at": spread(knot)}
    source = ImageSource(
        intensity=jaxleak.SkyImage(inside * (1.0 + 2 * knot), sky.wcs),  # half the true contrast
        regions={"knot": jaxleak.Region.circle(*sky.to_sky(30, 0), 13)},
        spectrum=jaxleak.power_law(),
        own_spectra=True,
    )
    fit = jaxleak.fit_events(
        observe(soft, hard, du=[1]), [source, DetectorBackground()], radius=150
    )
    assert fit.values["source.knot.index"] == pytest.approx(1.6, abs=0.08)
    assert fit.values["source.index"] == pytest.approx(3.0, abs=0.05)
    assert max(abs(pull(fit, "source.knot.u", 0.35)), abs(pull(fit, "source.u", 0.0))) < 3


def test_the_command_names_a_spectrum_that_it_does_not_know(tmp_path, capsys):
    folder = jaxleak.simulate_observation(tmp_path, du=1, counts=100, seed=0)
    assert main(["fit", str(folder), "--parts", "powerlaw"]) == 2
    assert "give power-law, black-body or a table" in capsys.readouterr().err
