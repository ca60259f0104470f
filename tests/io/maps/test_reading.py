import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from jaxleak import Grid, JaxleakWarning, Observation, SkyGrid, bin_events
from jaxleak.io.maps.pmap import write_pmap
from jaxleak.io.maps.reading import is_binned, read_binned
from jaxleak.model.params import effective_area, modulation_factor
from jaxleak.photons.draw import draw_angles, draw_energies

SKY = SkyGrid(Grid((12, 12), 5.0), 275.919, -30.361)


def photons(index=1.2, n=60_000):
    rng = np.random.default_rng(0)
    energy = draw_energies(n, rng, index)
    mu = modulation_factor(energy)
    psi, (x, y) = draw_angles(0.6 * mu, -0.3 * mu, rng), rng.normal(0, 12, (2, n))
    return {"x": x, "y": y, "energy": energy, "q": 2 * np.cos(2 * psi), "u": 2 * np.sin(2 * psi)}


def binned(events, **options):
    return bin_events(
        Observation.from_arrays({1: events}, center=SKY.center, roll=1.0), SKY, **options
    )


@pytest.fixture
def cube(archive):
    """Write a PMAPCUBE by the definitions of its planes."""

    def write(events, edges=(2, 8), by_area=True, comment=True, du=1, sky=SKY, **options):
        energy = events["energy"]
        w, mu = 1 / effective_area(energy) ** by_area, modulation_factor(energy)
        bins = [edges, *[np.linspace(-30, 30, 13)] * 2]
        terms = {"I": w, "Q": w * events["q"] / mu, "U": w * events["u"] / mu, "COUNTS": None}
        terms |= {"W2": w**2, "MU": w * mu, "E_MEAN": w * energy}
        sample = (energy, events["y"], events["x"])
        planes = {k: np.histogramdd(sample, bins, weights=v)[0] for k, v in terms.items()}
        for name in ("MU", "E_MEAN"):
            planes[name] /= np.where(planes["I"] > 0, planes["I"], 1)
        header = archive.header(du, None, {"BINALG": "PMAPCUBE"})
        if comment:
            options = {"file": "x" * 16, "acceptcorr": by_area} | options
            header.add_comment(f"xEventBinningPMAPCUBE run with kwargs {options}")
        bounds = [
            fits.Column(n, "E", array=e)
            for n, e in (("ENERG_LO", edges[:-1]), ("ENERG_HI", edges[1:]))
        ]
        hdus = [fits.ImageHDU(plane, sky.header(), name=name) for name, plane in planes.items()]
        hdus = [
            fits.PrimaryHDU(header=header),
            *hdus,
            fits.BinTableHDU.from_columns(bounds, name="EBOUNDS"),
        ]
        return archive.save(f"maps/du{du}_pmapcube.fits", hdus)

    return write


@pytest.mark.parametrize(("index", "edges"), [(0.5, (2, 8)), (3.5, (2, 8)), (2, (2, 3, 4, 8))])
@pytest.mark.parametrize(
    ("by_area", "comment"), [(True, True), (False, True), (True, False), (False, False)]
)
def test_a_pmap_is_modelled_as_its_events_are(cube, index, edges, by_area, comment):
    events = photons(index)
    maps = read_binned(cube(events, edges, by_area, comment))
    direct = binned(events, weights="pmap" if by_area else "1/mu")
    assert (maps.weights, maps.band, maps.roll) == (direct.weights, (2, 8), (None,))
    assert_allclose(maps.stokes, direct.stokes, atol=1e-8)
    assert_allclose(maps.w2_i, direct.w2_i)
    assert maps.w2.sum() == pytest.approx(direct.w2.sum(), rel=0.02)
    assert np.std((maps.w2 / direct.w2)[direct.counts > 30]) < 0.05
    ours, exact = (m.params(0) for m in (maps, direct))
    for moment in (
        lambda p: p.i_weight,
        lambda p: p.qu_weight * p.mu,
        lambda p: p.qu_weight * p.sigma_par**2,
    ):
        assert ours.weight @ moment(ours) == pytest.approx(exact.weight @ moment(exact), rel=0.01)


def test_a_band_takes_whole_layers(cube, refused):
    path = cube(photons(), (2, 3, 4, 8))
    assert_allclose(
        read_binned(path, band=(3, 8)).stokes,
        binned(photons(), band=(3, 8), weights="pmap").stokes,
        atol=1e-8,
    )
    refused("2, 3, 4, 8 keV", read_binned, path, band=(2, 5))


def test_detectors_rolls_and_files_that_do_not_go_together(archive, cube, refused):
    events = photons(n=500)
    files = [cube(events, du=du) for du in (3, 1)]
    assert is_binned(files[0].parent) and not is_binned(archive.events())
    maps = read_binned(
        [files[0].parent, archive.attitude(0.3, 3, name="a_att.fits")], roll={1: 0.1}
    )
    assert (maps.du, maps.roll) == ((1, 3), (0.1, 0.3))
    refused("not both", read_binned, [files[0], archive.events()])
    refused("differ in band", read_binned, [files[0], cube(events, (2, 4))])
    refused(
        "differ in grid",
        read_binned,
        [files[0], cube(events, sky=SkyGrid(SKY.grid, 275.92, -30.361))],
    )
    (copy := archive.root / "copy.fits").write_bytes(files[0].read_bytes())
    refused("both of DU3", read_binned, [files[0], copy])
    fits.setval(copy, "BINALG", value="PCUBE")
    refused("PCUBE file, which has no map", read_binned, copy)
    with pytest.warns(JaxleakWarning, match="W_MOM"):
        read_binned(cube(events, weights=True, weightcol="W_MOM"))


@pytest.mark.parametrize("kind", ["CMAP", None])
def test_counts_images(archive, kind):
    counts = np.random.default_rng(0).poisson(3, SKY.shape)
    path = archive.save(
        "a.fits",
        [fits.PrimaryHDU(counts, archive.header(2, None, {"BINALG": kind}) + SKY.header())],
    )
    maps = read_binned(path)
    assert (maps.du, maps.polarized) == ((2,), False)
    assert np.array_equal(maps.counts[0], counts)
    assert_allclose([*maps.sky.center, maps.sky.pixel], [*SKY.center, 5])


def test_flight_counts_maps(reference):
    maps = read_binned(reference / "flight/smc-x1")
    assert (maps.du, maps.sky.pixel) == ((1, 2, 3), pytest.approx(5.25))


@pytest.mark.parametrize("weights", [None, "mu", "pmap"])
def test_a_written_pmap_holds_the_source_polarization(tmp_path, fitsverify, refused, weights):
    maps = binned(photons(), weights=weights)
    write_pmap(path := tmp_path / "a.fits", maps, stokes=maps.stokes[0])
    fitsverify(path)
    with fits.open(path) as hdus:
        assert len(hdus) == 27 and all(np.isfinite(hdu.data).all() for hdu in hdus[1:-1])
        planes = {hdu.name: hdu.data[0][maps.counts[0] > 30] for hdu in hdus[1:-1]}
    pulls = np.array(
        [(planes[n] - true) / planes[f"{n}_ERR"] for n, true in (("QN", 0.6), ("UN", -0.3))]
    )
    assert np.all(abs(pulls.mean(1)) < 0.3) and pulls.std() == pytest.approx(1, abs=0.15)
    assert np.median(planes["PA"]) == pytest.approx(np.degrees(np.arctan2(-0.3, 0.6)) / 2, abs=4)
    refused("already corrected", read_binned, path)
