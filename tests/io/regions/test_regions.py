import numpy as np
import pytest
import regions
from astropy.coordinates import SkyCoord
from astropy.wcs.utils import celestial_frame_to_wcs

from jaxleak import JaxleakWarning, Region, read_observation, read_region

# The archive's centre is 18:23:40.56 -30:21:39.6, and its pixel (299, 299) of 2.6 arcsec.
SKY = 'circle(275.919,-30.361,39")\n-box(275.919,-30.361,26",13",30)'
FORMS = {
    "fk5": f"# Region file format: DS9 version 4.1\n"
    f'global color=green font="a; b" include=1\nfk5\n{SKY}\n',
    "icrs": f"ICRS\n{SKY.upper()}",
    "no frame": SKY,
    "one line": "fk5; " + SKY.replace("\n", " # text={a;b#c} ; "),
    "exclusion first": "fk5\n" + "\n".join(SKY.split("\n")[::-1]),
    "sexagesimal": "fk5\n" + SKY.replace("275.919,-30.361", "18:23:40.56,-30:21:39.6"),
    "letters": SKY.replace("275.919,-30.361", "18h23m40.56s, -30d21m39.6s"),
    "degrees": "fk5\n" + SKY.replace('39"', "0.0108333333333"),
    "degrees, no frame": SKY.replace('39"', "0.0108333333333"),
    "spaces": 'j2000\ncircle 275.919d -30.361d 0.65\'\n-box 275.919 -30.361 26" 13" 30',
    "typographic": "fk5\n" + SKY.replace("-", "−").replace('"', "″").replace(",", ",\u00a0"),
    "property": "fk5\n" + SKY.replace("-box", "box") + " # include=0",
    "marks": f"fk5\npoint(275.9,-30.3) # point=x\n# text(1,2) text={{é}}\n{SKY} # a; remark",
    "physical": "physical\ncircle(299,299,15)\n-box(299,299,10,5,30)",
    "ciao physical": "circle(299,299,15)-rotbox(299,299,10,5,30)",
    "ciao mixed": 'circle(299,299,39")*!rotbox(299,299,10,5,30)',
    "ciao sky": "# Region file format: CIAO version 1.0\ncircle(18:23:40.56,-30:21:39.6,0.65')\n"
    "!rotbox(18:23:40.56,-30:21:39.6,10,5,30)",
}


@pytest.fixture
def selected(archive):
    observation = read_observation(archive.events())

    def selected(text, encoding="utf-8"):
        (archive.root / "a.reg").write_bytes(text.encode(encoding))
        cut = observation.select(region=archive.root / "a.reg")
        return np.isin(archive.columns(1)["TIME"], cut.events(cut.segments[0]).time)

    return selected


@pytest.fixture
def z(archive):
    """The events as west + i north, in arcsec."""
    columns = archive.columns(1)
    return 2.6 * (columns["X"] - 299 + 1j * (columns["Y"] - 299))


def truth(z):
    turned = z * np.exp(-1j * np.radians(30))
    return (abs(z) < 39) & ~((abs(turned.real) < 13) & (abs(turned.imag) < 6.5))


@pytest.mark.parametrize("form", FORMS)
def test_every_dialect_selects_the_same_events(selected, z, form):
    assert np.array_equal(selected(FORMS[form]), truth(z))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings_and_line_ends(selected, z, encoding, end):
    assert np.array_equal(selected(FORMS["marks"].replace("\n", end), encoding), truth(z))


def test_image_coordinates_are_the_event_pixels(selected, z):
    with pytest.warns(JaxleakWarning, match="image coordinates"):
        assert np.array_equal(selected(FORMS["physical"].replace("physical", "image")), truth(z))


def test_unions_wedges_and_lone_exclusions(selected, z):
    quadrant = (z.real < 0) & (z.imag > 0)
    for text, expected in {
        "-circle(299,299,5)": abs(z) > 13,
        "field()-circle(299,299,5)": abs(z) > 13,
        "circle(289,299,9)\n-circle(299,299,5)\ncircle(309,299,9)": (
            np.minimum(abs(z - 26), abs(z + 26)) < 23.4
        )
        & (abs(z) > 13),
        "pie(299,299,5,10,90,180)": quadrant & (abs(z) > 13) & (abs(z) < 26),
        "panda(299,299,90,180,1,0,10,1)": quadrant & (abs(z) < 26),
        "circle(299,299,10)*sector(299,299,180,90)": ~quadrant & (abs(z) < 26),
        "rectangle(100,299,299,500)": quadrant,
    }.items():
        assert np.array_equal(selected(text), expected), text


@pytest.mark.parametrize(
    "text",
    [
        'fk5;ellipse(275.921,-30.36,40",15",25)',
        'icrs;annulus(275.921,-30.36,10",20",35")',
        'icrs;ellipse(275.92,-30.36,10",5",40",20",70)',
        "icrs;polygon(275.91,-30.37,275.93,-30.365,275.92,-30.36,275.925,-30.35)",
        'galactic;box(2.7881,-7.9137,60",20",20)',
        'fk4;box(275.1158,-30.3873,60",20",20)',
    ],
)
def test_shapes_agree_with_the_regions_package(archive, text):
    (archive.root / "a.reg").write_text(text)
    columns = archive.columns(1)
    ra, dec = archive.wcs().wcs_pix2world(columns["X"], columns["Y"], 1)
    shapes = regions.Regions.parse(text, "ds9")
    # An angle counts from the axes of its own frame, so the package gets an image in that frame.
    frame = text.partition(";")[0]
    points = SkyCoord(ra, dec, unit="deg").transform_to(frame)
    wcs = celestial_frame_to_wcs(points.frame)
    wcs.wcs.crval = points[0].spherical.lon.deg, points[0].spherical.lat.deg
    wcs.wcs.cdelt = -1e-3, 1e-3
    theirs = np.any([shape.contains(points, wcs) for shape in shapes], axis=0)
    assert theirs.sum() > 100
    assert np.sum(read_region(archive.root / "a.reg").contains(ra, dec) != theirs) <= 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no shape"),
        ("fk5\npoint(275.9,-30.3)", "no shape"),
        ("fk5\ncircle(275.9,-30.3,30", "line 2"),
        ("detector\ncircle(1,2,3)", "line 1"),
        ("fk5\nepanda(1,2,3,4,5,6,7,8,9,10,11)", "not supported"),
        ('fk5\ncircle(275,919,-30,361,39")', "decimal marks"),
        ('fk5\nannulus(275,91,-30,36,10",39")', "positive|degrees"),
        ("fk5\ncircle(275.919,-30.361,30)", "would be degrees"),
        ("fk5\ncircle(299,299,0.01)", "not on the sky"),
        ('fk5\ncircle(275:55:08,-30:21:40,30")', "out of range"),
        ('fk5\nannulus(275.919,-30.361,30",10")', "inner ones first"),
        ("physical\n-circle(4096,4096,20)", "far off"),
        ('circle(83.63,22.01,30")', "not in this field"),
    ],
)
def test_what_is_not_understood_is_refused(selected, refused, text, message):
    refused(message, selected, text)


def test_regions_in_python(archive, refused):
    (archive.root / "a.reg").write_text(FORMS["physical"])
    refused("Observation.select", read_region(archive.root / "a.reg").contains, 275.9, -30.3)
    refused("FITS file", read_region, archive.events())
    refused("radii", Region.annulus, 10, 20, 5, 3)
    ring = Region.annulus(0, 60, 10, 20)
    assert list(
        ring.contains([0, 30 / 3600, 360 - 30 / 3600, 50 / 3600, 180], [60, 60, 60, 60, -60])
    ) == [0, 1, 1, 0, 0]
    assert Region.circle(0, 60, 10).contains(0, 60)
