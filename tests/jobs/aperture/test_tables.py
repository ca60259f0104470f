"""Tables by region, band and bin, against sums by hand and against the photons' truth."""

import json
import warnings

import astropy.units as units
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import rice

import jaxleak
from jaxleak import InputError, JaxleakWarning, Region, measure_aperture
from jaxleak.cli.main import main
from jaxleak.io.products import write_product
from jaxleak.io.sky import to_sky
from jaxleak.model.params import modulation_factor

pytestmark = pytest.mark.filterwarnings("error::jaxleak.JaxleakWarning")

PULSE = np.array([0.4, -0.3j, 0.0])  # q + iu in each third of the phase
PLACES = {"north": 20j, "south east": -14 - 14j}
PLAIN = {"leakage": False, "acceptance": False}
EXACT = {"model": "exact", "background": (150, 250)}


def pulls(found, p, kind=""):
    q, u = found.table[f"q{kind}"], found.table[f"u{kind}"]
    return np.array([(q - np.real(p)) / found.q_err, (u - np.imag(p)) / found.u_err])


def by_hand(events, inside, direction=1.0):
    """PCUBE's q + iu of unweighted events, in the frame of the pattern exp(2iφ)."""
    stokes = (events.q + 1j * events.u) * np.conj(direction)
    return np.mean((stokes / modulation_factor(0.04 * events.channel + 0.02))[inside])


@pytest.fixture(scope="module")
def pulsar(photons):
    rng = np.random.default_rng(1)
    third = rng.choice(3, 500_000, p=[0.6, 0.1, 0.3])
    phase = (third + rng.random(len(third))) / 3
    return photons(np.zeros(len(third)), PULSE[third], phase=phase, background=30_000)


@pytest.fixture(scope="module")
def events(pulsar):
    return pulsar.events(pulsar.segments[0], pulsar.center)


@pytest.fixture(scope="module")
def regions(center, tmp_path_factory):
    lines = [
        'circle({},{},12") # text={{{}}}'.format(*to_sky(z.real, z.imag, center), name)
        for name, z in PLACES.items()
    ]
    path = tmp_path_factory.mktemp("regions") / "two.reg"
    path.write_text("\n".join(["icrs", *lines]))
    return path


@pytest.fixture(scope="module")
def table(pulsar, regions):
    return measure_aperture(pulsar, aperture=regions, each=True, phase_bins=3, **EXACT)


def test_each_row_is_the_sum_of_its_own_events(pulsar, events, regions):
    bins = {"band": (2, 4, 8), "phase_bins": (0.8, 1.1, 1.5), "time_bins": (100, 300, 1000)}
    found = measure_aperture(pulsar, aperture=regions, each=True, **bins, **PLAIN)
    rows = found.summary()["rows"]
    assert [row["region"] for row in rows] == ["north"] * 8 + ["south east"] * 8
    for row in rows:
        turns, seconds = (row[f"{n}_high"] - row[f"{n}_low"] for n in ("phase", "time"))
        inside = abs(events.x + 1j * events.y - PLACES[row["region"]]) < 12
        inside &= (events.energy > row["low"]) & (events.energy < row["high"])
        inside &= (events.phase - row["phase_low"]) % 1 < turns
        inside &= (events.time >= row["time_low"]) & (events.time < row["time_high"])
        assert row["counts"] == pytest.approx(inside.sum(), abs=1)
        assert row["q"] + 1j * row["u"] == pytest.approx(by_hand(events, inside), abs=0.003)
        assert row["rate"] == pytest.approx(row["counts"] / (turns * seconds))


def test_the_leakage_follows_the_pulse(table):
    truth = np.tile(PULSE, 2)
    assert np.abs(pulls(table, truth)).max() < 3
    assert np.linalg.norm(pulls(table, truth, "_raw")) > 7
    assert np.all(table.table["q_leak"][:3] > 0.05) and np.all(table.table["u_leak"][3:] < -0.05)
    assert_allclose(table.q, table.table["q_raw"] - table.table["q_leak"], atol=0.015)


@pytest.mark.extended
def test_the_systematic_error_is_what_other_scales_do(pulsar, regions, table):
    keywords = {"aperture": regions, "each": True, "phase_bins": 3} | EXACT
    others = [measure_aperture(pulsar, scale=s, **keywords) for s in ((1.07, 1.0), (1.0, 1.13))]
    moved = np.hypot(*(other.q - table.q for other in others))
    assert_allclose(table.table["q_sys"][:3], moved[:3], rtol=0.25)


def test_rows_below_three_sigma_have_an_upper_limit(table):
    columns = table.table
    faint = columns["significance"] < 3
    assert faint[[2, 5]].all() and not faint[[0, 3]].any()
    assert_array_equal(np.isfinite(columns["pd_upper99"]), faint)
    degrees, error = np.linspace(1e-6, 1, 20_001), max(table.q_err[2], table.u_err[2])
    below = np.cumsum(rice.pdf(columns["pd"][2] / error, degrees / error))
    assert (
        columns["pd_upper99"][2]
        > columns["pd_upper99_stat"][2]
        == pytest.approx(np.interp(0.99, below / below[-1], degrees), rel=0.02)
    )


@pytest.mark.parametrize("suffix", ["fits", "ecsv", "csv"])
def test_astropy_reads_the_saved_table(table, tmp_path, suffix):
    table.save(path := tmp_path / f"table.{suffix}")
    read = Table.read(path, **{"hdu": "POLARIZATION"} if suffix == "fits" else {})
    assert list(read["region"]) == list(table.to_table()["region"])
    for name in ("q", "u_err", "phase_high", "q_sys"):
        assert_allclose(read[name], table.table[name])
    assert read["pa"].unit == (None if suffix == "csv" else units.deg)
    if suffix == "fits":
        assert jaxleak.load(path).summary() == table.summary()


def test_the_figures_show_the_rows(table):
    axes = Figure().subplots(2)
    assert jaxleak.plot_table(table, rows=[0, 1, 2], axes=axes) is axes[0].figure
    points, limits = (bars.lines[0].get_ydata().astype(float) for bars in axes[0].containers)
    shown = np.fmax(table.table["pd_upper99"], table.table["pd"])
    assert_allclose(np.fmax(points, limits), 100 * shown[:3])
    assert axes[1].get_xlabel() == "pulse phase"

    (polar,) = jaxleak.plot_table_contours(table, rows=[0, 3], confidence=[0.9]).axes
    assert [text.get_text() for text in polar.get_legend().texts] == ["north", "south east", "90%"]
    angle, degree = polar.lines[1].get_data()
    away = degree / 100 * np.exp(2j * angle) - (table.q[0] + 1j * table.u[0])
    assert_allclose(abs(away) / table.q_err[0], np.sqrt(-2 * np.log(0.1)), rtol=0.05)
    with pytest.raises(InputError, match="against 'time'"):
        jaxleak.plot_table(table, "time")


def test_aligned_sums_turn_each_event(pulsar, events, center, tmp_path):
    z = events.x + 1j * events.y
    inside, keywords = (abs(z) > 10) & (abs(z) < 40), {"aperture": (10, 40)} | PLAIN
    radial, tangential = (
        measure_aperture(pulsar, align=name, **keywords) for name in ("radial", "tangential")
    )
    expected = by_hand(events, inside, -np.exp(2j * np.angle(z)))
    assert radial.q + 1j * radial.u == pytest.approx(expected, abs=2e-4)
    assert radial.q > 10 * radial.q_err  # the leakage, which a plain sum cancels
    assert_allclose([tangential.q, tangential.u], [-radial.q, -radial.u])

    sky = jaxleak.SkyGrid(jaxleak.Grid((40, 40), 5.0), *center)
    maps = {"QN": np.full(sky.shape, 0.3), "UN": np.full(sky.shape, -0.4)}
    meta = {"provenance": pulsar.provenance() | {"band": (2, 4)}}
    write_product(path := tmp_path / "maps.fits", "extraction", 1, images=maps, sky=sky, meta=meta)
    with pytest.warns(JaxleakWarning, match="made from these events"):
        along = measure_aperture(pulsar, align=path, center=center, **keywords)
    assert along.q + 1j * along.u == pytest.approx(by_hand(events, inside, 0.6 - 0.8j), abs=2e-4)
    measure_aperture(pulsar, align=path, center=center, band=(4, 8), **keywords)


def test_a_polarized_background_is_turned_with_the_pattern(photons, center):
    rng = np.random.default_rng(2)
    places = 100j + [1, 1j] @ rng.normal(0, 12, (2, 40_000))
    observation = photons(places, 0.2, background=1_500_000)
    keywords = {"aperture": Region.circle(*to_sky(0, 100, center), 60), "align": "tangential"}
    keywords |= {"leakage": False, "acceptance": False, "weights": "mu"}
    found = measure_aperture(observation, background=(200, 320), **keywords)
    assert np.abs(pulls(found, -0.19)).max() < 3
    assert pulls(measure_aperture(observation, **keywords), -0.19)[0] < -5


def test_a_thermal_share_scales_the_degree_and_not_the_significance(pulsar, center):
    keywords = {"center": center, "band": (2, 4, 8)} | PLAIN
    plain, rest = (measure_aperture(pulsar, thermal=t, **keywords) for t in (0, (0.5, 0.2)))
    for name in ("q", "u_err", "mdp99"):
        assert_allclose(rest.table[name] * [0.5, 0.8], plain.table[name])
    assert_allclose(rest.table["significance"], plain.table["significance"])


def test_quantities_do_for_numbers(pulsar, center):
    numbers = {"aperture": (0, 30), "background": (120, 180), "band": (2, 4, 8), "thermal": 0.2}
    numbers |= {"center": center, "time_bins": (0, 500, 1000)}
    quantities = {
        "aperture": (0 * units.arcsec, 0.5 * units.arcmin),
        "background": (2, 3) * units.arcmin,
        "band": [2000 * units.eV, 4 * units.keV, 8 * units.keV],
        "thermal": 20 * units.percent,
        "center": SkyCoord(*center, unit="deg").galactic,
        "time_bins": (0, 0.5, 1) * units.ks,
    }
    assert_allclose(*(measure_aperture(pulsar, **k, **PLAIN).q for k in (numbers, quantities)))


@pytest.mark.parametrize(("dither", "pointing"), [(48, (0, 0)), (96, (72, 96))])
def test_a_background_half_off_the_detector_is_scaled_by_its_exposure(
    tmp_path, center, dither, pointing
):
    flown = {"edge": True, "dither": dither, "pointing": pointing, "du": 1, "roll": 0.4}
    jaxleak.simulate_observation(
        tmp_path / "a", center=center, counts=10, background=1000, seed=1, **flown
    )
    found = measure_aperture(tmp_path / "a", center=center, background=(300, 450), leakage=False)
    assert found.table["background"] == pytest.approx(1000 * np.pi, rel=0.02)


def test_a_background_that_is_left_in_gets_a_warning(photons):
    observation = photons(np.zeros(30_000), 0.4, background=600_000)
    with pytest.warns(JaxleakWarning, match=r"3\d% of the counts .* are background"):
        measure_aperture(observation, model="exact")


def test_the_command_folds_bins_and_draws(tmp_path, center, regions, capsys):
    folder = jaxleak.simulate_observation(tmp_path / "obs", center=center, du=1, counts=6e4, seed=1)
    with fits.open(next(folder.glob("event_l2/*")), "update") as hdus:
        for hdu in hdus:
            hdu.header.update(TIMEREF="SOLARSYSTEM", TIMESYS="TDB")
        header, data = hdus[1].header, hdus[1].data
        epoch = str(header["MJDREFI"]) + format(header["MJDREFF"], ".16f")[1:]
        data["Q"] = np.where(data["TIME"] * 0.125 % 1 < 0.5, 0.1, -0.1)
    outputs = f"--out {tmp_path}/a.csv --figure {tmp_path}/a.png --contours {tmp_path}/b.svg"
    line = f"aperture {folder} --aperture {regions} --each --phase-bins 2 --no-leakage {outputs}"
    assert main(line.split()) == 2 and "ephemeris" in capsys.readouterr().err
    assert main(f"{line} --ephemeris {epoch} 0.125 --json".split()) == 0
    rows = json.loads(capsys.readouterr().out)["rows"]
    assert [(row["phase_low"], row["q"] > 0.2) for row in rows] == [(0, True), (0.5, False)] * 2
    assert all((tmp_path / name).stat().st_size for name in ("a.csv", "a.png", "b.svg"))


@pytest.mark.parametrize(
    ("keywords", "text"),
    [
        ({"phase_bins": 0}, "phase bins"),
        ({"phase_bins": (0, 0.7, 1.4)}, "more than one turn"),
        ({"time_bins": (500, 100)}, "rising edges"),
        ({"thermal": 1.0}, "thermal share"),
        ({"unmix": True}, "where the light starts"),
        ({"unmix": True, "from_counts": True}, "leave out --from-counts"),
        ({"aperture": []}, "empty"),
        ({"align": "spiral"}, "give radial"),
    ],
)
def test_mistakes_are_refused(pulsar, keywords, text):
    with pytest.raises(InputError, match=text):
        measure_aperture(pulsar, **keywords)


@pytest.mark.slow
def test_the_counts_alone_remove_the_leakage(photons, regions):
    observation = photons(np.zeros(600_000), 0.18 + 0.24j, roll=None)
    keywords = {"aperture": regions, "each": True, "model": "exact", "time_bins": 2}
    found = measure_aperture(observation, from_counts=True, **keywords)
    assert np.abs(pulls(found, 0.18 + 0.24j)).max() < 3
    assert np.linalg.norm(pulls(found, 0.18 + 0.24j, "_raw")) > 7
    assert np.all(found.table["leakage_left"] < 0.15)


@pytest.fixture(scope="module")
def shell(center):
    """A thin ring's image, and the places of its photons."""
    sky, rng = jaxleak.SkyGrid(jaxleak.Grid((45, 45), 3.0), *center), np.random.default_rng(3)
    west, north = sky.grid.coordinates()
    ring = abs(np.hypot(west, north) - 40) < 6
    places = rng.choice((west + 1j * north)[ring], 1_500_000)
    places += [1, 1j] @ rng.uniform(-1.5, 1.5, (2, len(places)))
    return jaxleak.SkyImage(1.0 * ring, sky.wcs), places


SHARP = {"model": "exact", "weights": "mu", "acceptance": False}


@pytest.mark.slow
def test_an_aligned_sum_loses_the_leakage_that_adds_up_round_a_shell(photons, shell):
    image, places = shell
    observation = photons(places, 0.2 * np.exp(2j * np.angle(places)))
    keywords = {"aperture": (48, 66), "align": "tangential", "intensity": image}
    found = measure_aperture(observation, **keywords, **SHARP)
    assert np.abs(pulls(found, 0.2)).max() < 3 < -pulls(found, 0.2, "_raw")[0] / 2


@pytest.mark.slow
def test_a_knot_is_unmixed_from_its_neighbours_though_the_image_lacks_it(photons, shell, center):
    image, places = shell
    sites = 40 * np.exp(1j * np.array([0.0, 0.8, 3.0]))
    regions = [Region.circle(*to_sky(z.real, z.imag, center), 15) for z in sites]
    places = np.append(places, places[abs(places - sites[0]) < 15])
    observation = photons(places, np.where(abs(places - sites[0]) < 15, 0.5j, -0.2j))
    keywords, truth = {"aperture": regions, "intensity": image} | SHARP, [0.5j, -0.2j, -0.2j]
    found = measure_aperture(observation, unmix=True, **keywords)
    assert found.provenance["intensity_fitted"]
    assert np.abs(pulls(found, truth)).max() < 3
    assert pulls(measure_aperture(observation, **keywords), truth)[1, 0] < -5
    assert_allclose(np.diagonal(found.covariance[..., 1, 1]), found.u_err**2)
    assert found.covariance[0, 1, 1, 1] < 0
    with pytest.raises(InputError, match="overlap"):
        measure_aperture(observation, unmix=True, **keywords | {"aperture": regions[:1] * 2})


@pytest.mark.slow
def test_a_knot_is_unmixed_from_surroundings_that_change_with_the_distance(photons, center):
    sky, rng = jaxleak.SkyGrid(jaxleak.Grid((45, 45), 3.0), *center), np.random.default_rng(5)
    west, north = sky.grid.coordinates()
    disc = np.hypot(west, north) < 60
    places = rng.choice((west + 1j * north)[disc], 3_000_000)
    places += [1, 1j] @ rng.uniform(-1.5, 1.5, (2, len(places)))
    q = 0.8 * np.cos(abs(places) / 20)
    keywords = {"aperture": Region.circle(*center, 18), "unmix": True} | SHARP
    image = jaxleak.SkyImage(1.0 * disc, sky.wcs)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*misfit")  # the shared fit gives the image one q and u
        found = measure_aperture(photons(places, q), intensity=image, **keywords)
    assert found.q_err < 0.04 and np.abs(pulls(found, q[abs(places) < 18].mean())).max() < 3


def test_leakage_that_is_left_within_its_systematic_error_is_not_significant(photons):
    star = photons(np.zeros(1_000_000, complex), 0.0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*misfit")  # the Taylor model is not that of the photons
        (row,) = measure_aperture(star, aperture=(10, 25), align="radial").summary()["rows"]
    assert row["significance_stat"] > 4 and row["significance"] < 3
    assert row["pd_upper99"] > row["pd_upper99_stat"] + row["q_sys"]


@pytest.mark.extended
def test_a_region_on_the_image_means_the_same_sky_though_the_events_are_offset(tmp_path, center):
    sky = jaxleak.SkyGrid(jaxleak.Grid((61, 61), 3.0), *center)
    radius = np.hypot(*sky.grid.coordinates())
    image = jaxleak.SkyImage(1 / (1 + (radius / 65) ** 10), sky.wcs)
    truth = {"intensity": image, "q": 0.9 * (radius < 20), "counts": 1e6, "du": 1, "seed": 1}
    true, offset = (
        jaxleak.read_observation(jaxleak.simulate_observation(tmp_path / name, offset=at, **truth))
        for name, at in (("true", (0, 0)), ("offset", (7, -17)))
    )
    knot = {"aperture": Region.circle(*center, 20), "weights": "mu", "acceptance": False}
    own = measure_aperture(offset, intensity=image, unmix=True, **knot)
    mixed = measure_aperture(offset, intensity=image, leakage=False, **knot)
    spectra = jaxleak.measure_spectra(offset, intensity=image, aperture=knot["aperture"])
    assert np.abs(pulls(own, 0.9)).max() < 3
    # The same photons without the offset, in their own astrometry, need no fit.
    right, wrong = (measure_aperture(one, leakage=False, **knot) for one in (true, offset))
    assert wrong.q < right.q - 5 * right.q_err
    assert mixed.q == pytest.approx(right.q, abs=right.q_err[0])
    assert spectra.summary()["regions"][0]["q"] == pytest.approx(right.q[0], abs=2 * right.q_err[0])
    assert (
        right.misfit is None
        and own.misfit == pytest.approx(spectra.misfit) == own.summary()["misfit"]
    )


@pytest.mark.slow
def test_the_counts_give_a_pulsar_in_a_nebula_the_leakage_of_each_phase(photons, regions):
    rng, count = np.random.default_rng(4), 500_000
    places = np.append(np.zeros(count), [1, 1j] @ rng.normal(0, 25, (2, count)))
    phase = np.append(rng.random(count) / 4, rng.random(count))
    observation = photons(places, 0.1, phase=phase, roll=None)
    keywords = {"aperture": regions, "each": True, "phase_bins": (0, 0.25, 1)} | SHARP
    found = measure_aperture(observation, from_counts=True, **keywords)
    assert found.misfit is None and np.abs(pulls(found, 0.1)).max() < 3
    assert found.table["q_leak"][0] > 5 * found.q_err[0] > 5 * abs(found.table["q_leak"][1])
