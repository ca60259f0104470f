import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import ndtr

from jaxleak import Grid, JaxleakWarning, LimitError, SkyGrid, SkyImage, read_image
from jaxleak.io import limits
from jaxleak.io.images import resampling
from jaxleak.io.images.polarization import read_stokes_map
from jaxleak.io.images.sky_image import write_image
from jaxleak.model.params import effective_area

SKY = SkyGrid(Grid((25, 31), 3.0), 228.48, -59.14)
CENTER = SkyCoord(*SKY.center, unit="deg")
BLOB = (9.0, -6.0, 5.0)  # west, north and sigma


def header(pixel=0.5, angle=0.0, style="CDELT", frame="icrs", mirror=False, at=(120.3, 90.7)):
    place = CENTER.transform_to(frame).spherical
    names = ("GLON-TAN", "GLAT-TAN") if frame == "galactic" else ("RA---TAN", "DEC--TAN")
    cards = {"RADESYS": frame.upper()} if frame != "galactic" else {}
    step = np.array([1 if mirror else -1, 1]) * pixel / 3600
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    for i, value in enumerate((place.lon.deg, place.lat.deg)):
        cards |= {f"CTYPE{i + 1}": names[i], f"CRVAL{i + 1}": value, f"CRPIX{i + 1}": at[i]}
        cards |= {} if style == "CD" else {f"CDELT{i + 1}": step[i]}
        matrix = {"CD": step[:, None] * turn, "PC": turn}.get(style)
        cards |= {} if matrix is None else {f"{style}{i + 1}_{j + 1}": matrix[i, j] for j in (0, 1)}
    return fits.Header(cards | ({"CROTA2": np.degrees(angle)} if style == "CROTA" else {}))


def blob(cards, shape=(190, 230)):
    """A Gaussian of unit flux, placed by astropy."""
    wcs = WCS(cards)
    places = wcs.pixel_to_world(*np.indices(shape)[::-1]).icrs
    east, north = CENTER.spherical_offsets_to(SkyCoord(places.ra, places.dec))
    image = np.exp(
        -((east.arcsec + BLOB[0]) ** 2 + (north.arcsec - BLOB[1]) ** 2) / (2 * BLOB[2] ** 2)
    )
    return image / image.sum()


def check_blob(image, tolerance=3e-3):
    x, y = (
        np.diff(ndtr((np.r_[a - 1.5, a[-1] + 1.5] - at) / BLOB[2]))
        for a, at in zip((SKY.grid.x, SKY.grid.y), BLOB, strict=False)
    )
    flux = image.resample(SKY)
    assert_allclose(flux, np.outer(y, x), atol=tolerance * x.max() * y.max())
    assert flux.sum() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"style": "CD", "angle": 0.7},
        {"style": "PC", "angle": 2.5},
        {"style": "CROTA", "angle": -1.0},
        {"mirror": True},
        {"frame": "galactic"},
        {"frame": "fk4"},
        {"frame": "fk5"},
    ],
)
def test_any_wcs_gives_the_same_sky(archive, options):
    cards = header(**options)
    image = read_image(archive.save("a.fits", [fits.PrimaryHDU(blob(cards).astype(">f4"), cards)]))
    check_blob(image, 6e-3 if options.get("frame") == "fk5" else 3e-3)


@pytest.mark.parametrize(
    "form", ["extension", "tiles", "gzip", "degenerate", "scaled", "degree", "named"]
)
def test_any_container_gives_the_same_sky(archive, form):
    cards = header()
    data, name = blob(cards), "a.fits.gz" if form == "gzip" else "a.fits"
    cards.update({"CUNIT1": "degree", "CUNIT2": "Degrees"} if form == "degree" else {})
    hdus = {
        "extension": [fits.PrimaryHDU(), fits.ImageHDU(data, cards)],
        "tiles": [
            fits.PrimaryHDU(),
            fits.CompImageHDU(data, cards, compression_type="GZIP_2", quantize_level=0),
        ],
        "degenerate": [fits.PrimaryHDU(data[None, None], cards)],
        "named": [fits.PrimaryHDU(data[::-1], cards), fits.ImageHDU(data, cards, name="HARD")],
    }.get(form, [fits.PrimaryHDU(data, cards)])
    if form == "scaled":
        hdus[0].scale("int32", bscale=1e-11, bzero=0)
    check_blob(read_image(f"{archive.save(name, hdus)}{'[hard]' * (form == 'named')}"))


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(
    pixel=st.floats(0.2, 8), angle=st.floats(0, 6.3), mirror=st.booleans(), tile=st.integers(5, 20)
)
def test_flux_is_conserved_to_the_last_pixel(pixel, angle, mirror, tile):
    data = np.random.default_rng(tile).random((9, 13)) * 1e-9
    image = SkyImage(data, WCS(header(pixel, angle, "CD", mirror=mirror, at=(6, 4))))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(resampling, "_TILE", tile)
        flux = image.resample(SKY, (61, 61))
    assert flux.sum() == pytest.approx(data.sum(), rel=1e-9, abs=0)
    centroid = [
        np.average(axis, weights=data)
        for axis in SKY.to_offsets(*image.wcs.pixel_to_world_values(*np.indices(data.shape)[::-1]))
    ]
    found = [np.average(axis, weights=flux) for axis in Grid((61, 61), 3.0).coordinates()]
    assert_allclose(found, centroid, atol=0.1 if pixel > 1 else 1.5)


@pytest.mark.parametrize("pixel", [0.4, 3.0, 20.0])
def test_a_flat_image_larger_than_the_field_stays_flat(pixel):
    side = int(200 / pixel)
    image = SkyImage(np.ones((side, side)), WCS(header(pixel, 0.5, "CD", at=(side / 2, side / 2))))
    assert_allclose(image.resample(SKY), (3 / pixel) ** 2, rtol=1e-4)


def test_an_image_on_the_grid_is_copied(tmp_path, fitsverify):
    data = np.random.default_rng(0).random(SKY.shape)
    write_image(tmp_path / "a.fits", data, SKY)
    fitsverify(tmp_path / "a.fits")
    image = read_image(tmp_path / "a.fits")
    assert np.array_equal(image.resample(SKY, (27, 33)), np.pad(data, 1))
    assert_allclose([*image.own_grid().center, image.own_grid().pixel], [*SKY.center, 3])
    assert SkyImage(data, WCS(header(3, 0.01, "PC", at=(16, 13)))).own_grid() is None


def test_nan_and_negative_pixels_count_as_zero(archive):
    data = blob(header())
    data[0, :3] = np.nan, np.inf, -999
    path = archive.save("a.fits", [fits.PrimaryHDU(data, header())])
    with (
        pytest.warns(JaxleakWarning, match="2 pixels"),
        pytest.warns(JaxleakWarning, match="negative"),
    ):
        check_blob(read_image(path))
    assert list(read_stokes_map(path, "q").data[0, :3]) == [0, 0, -999]


def test_images_that_cannot_be_used(archive, refused, monkeypatch):
    ones, no_scale = np.ones((4, 4)), header()
    del no_scale["CDELT?"]
    for text, hdus in {
        "no usable sky WCS": [fits.PrimaryHDU(ones)],
        "usable sky WCS": [fits.PrimaryHDU(ones, no_scale)],
        "no pixel above zero": [fits.PrimaryHDU(-ones, header())],
        "cube": [fits.PrimaryHDU(np.ones((2, 4, 4)), header())],
        "no image": [fits.PrimaryHDU()],
        "QN, UN": [
            fits.PrimaryHDU(),
            *(fits.ImageHDU(ones, header(), name=n) for n in ("QN", "UN")),
        ],
    }.items():
        refused(text, read_image, archive.save("a.fits", hdus))
    refused("IXPE's events", read_image, archive.events())
    path = archive.save("a.fits", [fits.PrimaryHDU(ones, header())])
    refused("drop --arf", read_image, path, arf=path)
    for center in ((228.48, -58.9), (48.48, 59.14)):
        refused("no flux in the field", read_image(path).resample, SkyGrid(SKY.grid, *center))
    refused("NaN", SkyImage, ones * np.nan, SKY.wcs)
    refused("shape", SkyImage, np.ones(4), SKY.wcs)
    refused("WCS", SkyImage, ones, None)
    monkeypatch.setattr(limits, "MAX_IMAGE_PIXELS", 15)
    refused("past the limit", read_image, path, kind=LimitError)


def test_an_event_list_is_cut_to_the_band_and_reweighted(archive, refused):
    x, y = np.array([[4100.0, 4090, 4096, 4096], [4096, 4120, 4096, 4096]])
    columns = [
        fits.Column(n, "E", array=v) for n, v in {"detx": y, "dety": x, "x": x, "y": y}.items()
    ]
    table = fits.BinTableHDU.from_columns(
        [*columns, fits.Column("energy", "E", "eV", array=[3e3, 6e3, 1e3, 9e3])], name="EVENTS"
    )
    cards = header(0.492, at=(4096.5, 4096.5))
    for n in (1, 2, 3, 4):
        for ours, theirs in (
            ("TCTYP", "CTYPE"),
            ("TCRVL", "CRVAL"),
            ("TCRPX", "CRPIX"),
            ("TCDLT", "CDELT"),
        ):
            table.header[f"{ours}{n}"] = (
                cards[f"{theirs}{2 - n % 2}"] if n > 2 or ours == "TCTYP" else 1.0
            )
    path = archive.save("evt2.fits.gz", [fits.PrimaryHDU(), table])
    curve = {"ENERG_LO": [2.5, 5.5], "ENERG_HI": [3.5, 6.5], "SPECRESP": [400, 200]}
    arf = fits.BinTableHDU.from_columns([fits.Column(n, "E", array=v) for n, v in curve.items()])
    places = WCS(cards).wcs_pix2world(x[:2], y[:2], 1)
    image = read_image(path)
    assert_allclose([*image.at(*places), image.data.sum()], [1, 1, 2], atol=1e-6)
    weighted = read_image(path, arf=archive.save("a.arf", [fits.PrimaryHDU(), arf]))
    assert_allclose(weighted.at(*places), effective_area([3, 6]) / [400, 200], rtol=1e-5)
    refused("widen the band", read_image, path, band=(4, 5))


@pytest.mark.parametrize("name", ["crab_0p3_10p0_keV", "casa_4p0_6p0_keV", "tycho_4p1_6p1_keV"])
def test_real_chandra_images(ixpeobssim_files, name):
    path = ixpeobssim_files / f"config/fits/{name}.fits"
    image = read_image(path)
    flux = image.resample(SkyGrid(Grid((351, 351), 3.0), *image.center))
    assert flux.sum() == pytest.approx(np.nansum(np.maximum(fits.getdata(path), 0), dtype=float))


def test_a_real_event_list_shows_the_sky_of_its_image(ixpeobssim_files):
    folder = ixpeobssim_files / "config/fits"
    events = read_image(folder / "msh1552_acis_evt2_filtered.fits")
    energy = fits.getdata(folder / "msh1552_acis_evt2_filtered.fits")["energy"]
    assert events.data.sum() == np.sum((energy >= 2000) & (energy < 8000))
    sky = SkyGrid(Grid((41, 41), 6.0), 228.4813, -59.1358)
    maps = [
        i.resample(sky)
        for i in (events, read_image(folder / "msh1552_chandra_E2100-10000_FLUXED.fits"))
    ]
    assert np.corrcoef(np.sqrt(maps).reshape(2, -1))[0, 1] > 0.9


def sharp_events(archive, name, columns, **cards):
    """One event for each value of the `columns`, all at the reference pixel."""
    size = len(columns[0].array)
    axes = zip("xy", ("RA---TAN", "DEC--TAN"), SKY.center, (-1e-4, 1e-4), strict=True)
    for axis, kind, value, step in axes:
        wcs = {"coord_type": kind, "coord_ref_value": value, "coord_inc": step}
        columns.append(fits.Column(axis, "J", array=[99] * size, coord_ref_point=99, **wcs))
    table = fits.BinTableHDU.from_columns(columns, fits.Header(cards), name=name)
    gti = fits.BinTableHDU.from_columns([fits.Column("START", "D", array=[0])], name="GTI")
    return archive.save("sharp.dat", [fits.PrimaryHDU(), gti, table])


@pytest.mark.parametrize(
    ("telescope", "camera", "channels"),
    [
        ("XMM", "EPN", [1990, 2010, 7990, 8010]),
        ("CHANDRA", "ACIS", [137, 138, 548, 549]),
        ("SWIFT", "XRT", [199, 200, 799, 800]),
        ("NuSTAR", "FPMA", [9, 10, 159, 160]),
    ],
)
def test_the_channels_of_other_missions(archive, telescope, camera, channels):
    column = fits.Column("PI", "I", "CHAN", array=channels)
    path = sharp_events(archive, "STDEVT", [column], TELESCOP=telescope, INSTRUME=camera)
    assert read_image(path).data.sum() == 2


def test_an_extension_may_be_named_as_in_cfitsio(archive, refused):
    path = sharp_events(archive, "EVENTS", [fits.Column("energy", "E", array=[3e3] * 9)])
    for suffix in ("[EVENTS]", "[events, 1]", "[2]", "+2"):
        assert read_image(f"{path}{suffix}").data.sum() == 9
    refused("choose from 0, GTI, EVENTS", read_image, f"{path}[SCI]")
    refused("no sky columns", read_image, f"{path}[GTI]")
    for suffix in ("[EVENTS][energy=500:7000]", "[bin x=::2,y=::2]"):
        refused("filter .* is not applied", read_image, f"{path}{suffix}")


@pytest.mark.parametrize(
    "cards",
    [{"CDELT1": 3 / 3600, "CDELT2": 3 / 3600}, {"PIXANG": 3.0}, {"CD2_2": 3, "CUNIT2": "arcsec"}],
)
def test_an_image_with_only_a_pixel_size_is_put_where_the_user_says(archive, refused, cards):
    data = np.arange(25.0 * 31).reshape(SKY.shape)
    path = archive.save("a.fits", [fits.PrimaryHDU(data, fits.Header(cards))])
    refused("--center", read_image, path)
    with pytest.warns(JaxleakWarning, match="no place on the sky"):
        assert_allclose(read_image(path, center=CENTER).resample(SKY), data, atol=1e-6)
