import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from jaxleak import JaxleakWarning, read_observation
from jaxleak.io.responses.caldb import find_responses
from jaxleak.model.params import effective_area, modulation_factor

EDGES = np.linspace(1, 12, 12)
MIDDLES = EDGES[1:] - 0.5


@pytest.fixture
def write(archive):
    def write(name, code, columns, rows=11, **cards):
        columns = {"ENERG_LO": EDGES[:-1], "ENERG_HI": EDGES[1:]} | columns
        arrays = {k: np.reshape(v, (rows, -1)) for k, v in columns.items()}
        made = [
            fits.Column(k, f"{v.shape[1]}{'J' if v.dtype.kind == 'i' else 'E'}", array=v)
            for k, v in arrays.items()
        ]
        header = archive.header(1, None, {"CCNM0001": code, "CVSD0001": "2021-12-09"} | cards)
        return archive.save(
            f"caldb/{name}", [fits.PrimaryHDU(), fits.BinTableHDU.from_columns(made, header)]
        )

    return write


@pytest.fixture
def responses(archive):
    def read(caldb, recon=None, **cards):
        return (
            read_observation(archive.events(cards=cards), caldb=caldb, recon=recon)
            .segments[0]
            .responses
        )

    return read


def flat(value, name="SPECRESP"):
    return {name: np.full(11, float(value))}


def test_built_in_tables_are_the_default(responses):
    found = responses(None, SIM_SEED=1)
    assert (found.area(3.0), found.mu(3.0)) == (effective_area(3.0), modulation_factor(3.0))
    assert found.vignetting(300, 3) == 1
    assert found.names == {"area": "built-in", "mu": "built-in", "vignetting": None, "rmf": None}


def test_files_of_one_layout_are_told_apart_by_their_code(write, responses, refused):
    area, product = write("a.fits", "SPECRESP", flat(20)), write("b.fits", "MODSPECRESP", flat(5))
    mu, old = write("c.fits", "MODFACT", flat(0.5)), write("d.fits", None, flat(0.75, "MODFRESP"))
    assert [responses([area, file]).mu(3.0) for file in (product, mu, old)] == [0.25, 0.5, 0.75]
    assert responses([product, area]).area(3.0) == 20
    assert responses(mu).names["mu"] == str(mu)
    refused("give its ARF", responses, product)
    refused("CCNM0001", responses, write("e.fits", None, flat(0.5)))
    refused("above 1", responses, write("f.fits", "MODFACT", flat(20)))
    refused("for DU1", responses, write("g.arf", "SPECRESP", flat(20), DETNAM="DU2"))
    refused("--arf", responses, write("h.arf", "SPECRESP", flat(20), TELESCOP="CHANDRA"))
    refused("NaN", responses, write("i.arf", "SPECRESP", flat(np.nan)))
    refused("equally valid", responses, [mu, old])


@pytest.mark.parametrize(
    ("date", "area"), [("2022-12-31T23:59:59", 1), ("2023-01-01", 3), ("2024-06-01", 4)]
)
def test_a_folder_is_searched_by_date_version_filter_and_weights(
    archive, write, responses, date, area
):
    write("x/a.arf", "SPECRESP", flat(1))
    write("x/b.arf", "SPECRESP", flat(2), CVSD0001="2023-01-01", VERSION=12)
    write("y/c.arf", "SPECRESP", flat(3), CVSD0001="2023-01-01", VERSION=13)
    write("y/d.arf", "SPECRESP", flat(4), CVSD0001="2024-01-01")
    write("y/e.arf", "SPECRESP", flat(5), CVSD0001="2022-01-01", CBD10001="WEIGHT(ALPHA075)")
    write("y/f.arf", "SPECRESP", flat(6), CVSD0001="2022-01-01", CBD20001="FILTER(GRAY)")
    assert responses(archive.root / "caldb", **{"DATE-OBS": date}).area(3.0) == area
    assert responses(archive.root / "caldb", FILTER="GRAY").area(3.0) == 6


def test_a_modulation_factor_serves_only_its_own_events(write, responses):
    weighted = write("w.fits", "MODFACT", flat(0.5), CBD10001="WEIGHT(ALPHA075)")
    with pytest.warns(JaxleakWarning, match="only for events weighted"):
        found = responses(weighted)
    assert (found.mu(3.0, weighted=True), found.mu(3.0)) == (0.5, modulation_factor(3.0))
    folder = write("m.fits", "MODFACT", flat(0.25)).parent
    assert responses(folder, "nn").mu(3.0) == modulation_factor(3.0, "nn")


def test_vignetting_is_an_array_of_angles_by_energies(archive, write, responses):
    theta = np.array([0.0, 4, 8])
    path = write(
        "v.fits", None, {"THETA": theta, "VIGNETTING": 1 - np.outer(theta, MIDDLES) / 100}, rows=1
    )
    assert_allclose(responses(path).vignetting([[0], [180]], [3, 5]), [[1, 1], [0.91, 0.85]], 1e-6)
    maps = archive.binned(archive.events(cards={"SIM_SEED": None}), caldb=path)
    energy = np.average(maps.energy, weights=maps.spectrum[0])
    main, x, y = 2 * np.pi * np.arange(0, 3e5, 47.0) / np.array([[907], [101], [449]])
    axis = 96 * (np.cos(main) * np.cos(x) + 1j * np.sin(main) * np.sin(y))
    west, north = maps.sky.grid.coordinates()
    dithered = np.abs((west + 1j * north)[..., None] - axis).mean(-1)
    assert_allclose(maps.exposure[0], 1 - dithered * energy / 6000, atol=2e-3)


def test_a_grouped_rmf_is_expanded(write, responses):
    groups = {
        "N_GRP": np.full(11, 2),
        "F_CHAN": np.tile([11, 101], 11),
        "N_CHAN": np.tile([1, 2], 11),
    }
    path = write(
        "r.rmf", "MATRIX", groups | {"MATRIX": np.tile([0.25, 0.25, 0.5], 11)}, DETCHANS=375
    )
    fits.setval(path, "TLMIN4", value=1, ext=1)
    rmf = responses(path).rmf
    assert list(rmf.matrix[4, [10, 100, 101]]) == [0.25, 0.25, 0.5]
    assert_allclose(rmf.matrix.sum(1), 1)


def test_the_files_of_ixpeobssim(ixpeobssim_files, responses):
    found = responses("ixpeobssim")
    assert all("d1_obssim20230101_" in name for name in found.names.values())
    # The built-in tables are the mean of the three detectors in January 2024.
    energy = np.linspace(2.3, 7, 20)
    dated = [fits.Header({"DATE-OBS": "2024-02-01"})]
    sets = [find_responses("ixpeobssim", du, "mom", dated) for du in (1, 2, 3)]
    assert_allclose(np.mean([r.area(energy) for r in sets], 0), effective_area(energy), rtol=0.05)
    for weighted in (False, True):
        mean = np.mean([r.mu(energy, weighted) for r in sets], 0)
        assert_allclose(mean, modulation_factor(energy, weighted=weighted), rtol=0.02)
    assert_allclose(found.vignetting(0, energy), 1, atol=1e-3)
    assert found.vignetting(300, 7) < found.vignetting(300, 3) < 0.95
    assert abs(found.rmf.matrix[np.searchsorted(found.rmf.energy, 4.0)].argmax() - 100) < 4
    mrf = ixpeobssim_files / "caldb/ixpe/gpd/cpf/mrf/ixpe_d1_obssim20230101_v013.mrf"
    assert_allclose(responses([mrf, found.names["area"]]).mu(energy), found.mu(energy), rtol=1e-4)
