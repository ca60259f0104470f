"""The detector's outline and cuts, against events that are drawn here from their definition."""

import numpy as np
import pytest
from astropy.io import fits

from jaxleak import JaxleakWarning, Region
from jaxleak.field.opening import read_observation
from jaxleak.io.events.exposure import describe_exposure, pointing
from jaxleak.io.footprint.outline import Outline
from jaxleak.io.sky import to_offsets, to_sky

FLOWN = {"SIM_SEED": None}


def axis(time, amplitude):
    main, x, y = (2 * np.pi * time / period for period in (907, 101, 449))
    return amplitude * (np.cos(main) * np.cos(x) + 1j * np.sin(main) * np.sin(y))


def flat_field(n, roll=0.5, dither=96.0, middle=0j, half=(341, 351), seed=0):
    rng = np.random.default_rng(seed)
    own = rng.uniform(-half[0], half[0], n) + 1j * rng.uniform(-half[1], half[1], n)
    return middle + own * np.exp(1j * roll) + axis(rng.uniform(0, 1e6, n), dither)


@pytest.fixture
def observed(archive):
    def read(places, roll=0.5, cards=FLOWN, **options):
        columns = archive.columns(1, len(places))
        columns |= {"X": 299 + places.real / 2.6, "Y": 299 + places.imag / 2.6}
        archive.events(columns, cards=cards)
        if roll is not None:
            archive.attitude(roll)
        return read_observation(archive.root / "obs", **options)

    return read


def covered(observation, places):
    sky = to_sky(np.real(places), np.imag(places), observation.center)
    return observation.exposure(observation.segments[0], *sky, vignetting=False)


def about(observation):
    return describe_exposure(observation.segments[0])


@pytest.mark.parametrize("roll, dither", [(0.0, 96.0), (0.6, 96.0), (2.2, 48.0)])
def test_the_exposure_is_the_share_of_the_time_on_the_detector(roll, dither):
    places = np.random.default_rng(0).uniform(-520, 520, (300, 2)) @ [1, 1j]
    own = (places[:, None] - axis(np.arange(0, 3e5, 17.0), dither)) * np.exp(-1j * roll)
    share = np.mean((abs(own.real) < 340.6) & (abs(own.imag) < 350.9), axis=1)
    assert Outline(angle=roll, dither=dither).exposure(places) == pytest.approx(share, abs=0.015)


def test_a_header_that_the_events_bear_out_is_kept(observed):
    found = about(observed(flat_field(60_000)))
    assert (found["refined"], found["checked"], found["dither"]) == ([], True, 96)
    assert found["cut_share"] == 0 and not found["cut_suspected"]


def test_another_dither_and_pointing_are_found_from_the_events(observed):
    observation = observed(flat_field(100_000, dither=48, middle=90 - 70j))
    assert about(observation)["dither"] == pytest.approx(48, abs=4)
    middle = to_offsets(*pointing(observation.segments[0]), observation.center)
    assert middle == pytest.approx((90, -70), abs=2)


def test_a_smaller_fiducial_area_and_an_unknown_roll(observed):
    found = about(observed(flat_field(100_000, roll=1.0, half=(320, 335)), roll=None))
    assert found["half_sides"] == pytest.approx([320, 335], abs=3)
    assert found["angle_deg"] == pytest.approx(np.degrees(1.0), abs=1)


@pytest.mark.parametrize("seed", range(4))
def test_a_field_without_dither_keeps_its_sharp_edge(observed, seed):
    places = flat_field(40_000, roll=0, dither=0, half=(380, 380), seed=seed)
    found = about(observed(places, roll=0))
    assert found["dither"] < 3
    assert found["half_sides"] == pytest.approx([380, 380], abs=3)


def test_the_sharp_edge_round_a_bright_point_source(reference):
    for segment in read_observation(reference / "simulated" / "point").segments:
        found = describe_exposure(segment)
        assert found["dither"] < 3
        assert found["half_sides"] == pytest.approx([380, 380], abs=5)


@pytest.mark.parametrize(
    "kept, inside, outside",
    [
        (lambda z: abs(z - 100) > 60, [0, 200], [100, 100 + 40j]),
        (lambda z: abs(z) < 150, [0, 120j], [190, -250j]),
        (lambda z: (abs(z.real) > 30) | (abs(z.imag) > 120), [60, 160j], [0, 90j]),
    ],
    ids=["hole", "circle", "slit"],
)
def test_a_cut_that_nothing_records_is_found(observed, kept, inside, outside):
    places = flat_field(80_000)
    observation = observed(places[kept(places)])
    assert covered(observation, inside).tolist() == [1, 1]
    assert covered(observation, outside).tolist() == [0, 0]
    assert about(observation)["cut_share"] == pytest.approx(1 - kept(places).mean(), rel=0.07)


@pytest.mark.parametrize("counts", [400_000, 1_000_000])
def test_the_end_of_a_simulated_psf_does_not_pass_for_the_edge(observed, counts):
    rng = np.random.default_rng(2)
    radius = 6 * np.sqrt(rng.random(counts) ** -1.5 - 1)
    radius = radius[radius < 480]
    places = 180j + radius * np.exp(2j * np.pi * rng.random(radius.size))
    own = (places - axis(rng.uniform(0, 1e6, radius.size), 96)) * np.exp(-0.5j)
    places = places[(abs(own.real) < 341) & (abs(own.imag) < 351)]
    observation = observed(places, cards=FLOWN | {"CREATOR": "xpobssim"})
    middle = to_offsets(*pointing(observation.segments[0]), observation.center)
    assert middle == pytest.approx((0, 0), abs=5)


def test_too_few_counts_at_the_edge_are_said_to_be_so(observed):
    observation = observed(flat_field(60))
    assert covered(observation.select(region=Region.circle(*observation.center, 100)), [0]) == 1
    rim = observation.select(region=Region.annulus(*observation.center, 300, 450))
    with pytest.warns(JaxleakWarning, match="too few to check"):
        covered(rim, [320])


def test_the_edge_can_be_turned_off_and_gives_way_to_an_exposure_map(observed, archive):
    places, far = flat_field(5000), [480 * np.exp(0.5j)]
    assert covered(observed(places), far) == 0
    assert covered(observed(places, edge=False), far) == 1
    header = archive.header(1, "01002401", dict(archive.wcs().to_header()))
    seconds = np.full((600, 600), 9000.0, "f4")
    seconds[:, :250] = 4500
    name = "obs/auxil/ixpe01002401_det1_expmap2_v01.fits"
    archive.save(name, [fits.PrimaryHDU(seconds, header)])
    observation = observed(places)
    assert about(observation)["edge"] == "exposure map"
    assert covered(observation, [-200, 200]) == pytest.approx([0.5, 1])


def test_flight_files_get_every_effect_and_old_simulations_none(observed):
    flown = observed(flat_field(500))
    names = flown.segments[0].responses.names
    assert (names["vignetting"], names["rmf"]) == ("built-in", "built-in")
    # At 3′ the mirror's table has 0.917 at 2 keV and 0.762 at 8 keV; the dither lowers both.
    place = to_sky(180.0, 0.0, flown.center)
    found = flown.exposure(flown.segments[0], *place, np.array([2.0, 8.0]))
    assert found == pytest.approx([0.91, 0.75], abs=0.01)
    plain = observed(flat_field(500), cards={"SIM_SEED": 1})
    assert plain.exposure(plain.segments[0], *place, 8.0) == 1


def test_a_larger_detector_is_found_among_stray_events(observed):
    strays = np.random.default_rng(1).uniform(-750, 750, (200, 2)) @ [1, 1j]
    found = about(observed(np.append(flat_field(30_000, half=(400, 412)), strays)))
    assert found["half_sides"] == pytest.approx([400, 412], abs=5) and found["checked"]


@pytest.mark.parametrize("width", [0, 40])
@pytest.mark.parametrize("side", [1, 1j])
def test_the_masked_band_of_du2_is_found(archive, width, side):
    rng = np.random.default_rng(0)
    own = rng.uniform(-341, 341, 60_000) + 1j * rng.uniform(-351, 351, 60_000)
    own = own[abs((own / side).real - 120) > width / 2]
    places = own * np.exp(0.5j) + axis(rng.uniform(0, 1e6, own.size), 96)
    columns = archive.columns(2, own.size)
    columns |= {"X": 299 + places.real / 2.6, "Y": 299 + places.imag / 2.6}
    archive.events(columns, du=2, cards=FLOWN | {"DATE-OBS": "2025-06-01"})
    with pytest.warns(JaxleakWarning, match="DU2 changed"):
        observation = read_observation(archive.root / "obs", roll={2: 0.5})
    assert ("masked_band" in about(observation)) == bool(width)
    probes = np.array([120, -120]) * side
    seen = probes[:, None] - axis(np.arange(0, 3e5, 17.0), 96) * np.exp(-0.5j)
    share = np.mean(abs((seen / side).real - 120) > width / 2, axis=1)
    assert covered(observation, probes * np.exp(0.5j)) == pytest.approx(share, abs=0.04)
