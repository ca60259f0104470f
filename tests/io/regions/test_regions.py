import contextlib
import warnings

import numpy as np
import pytest
import regions
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs.utils import celestial_frame_to_wcs
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxleak import InputError, JaxleakWarning, Region, read_observation, read_region
from jaxleak.io.regions.region import background_of
from jaxleak.io.regions.syntax import FRAMES, SHAPES
from jaxleak.io.sky import PixelFrame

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
        ("fk5\ndiamond(1,2,3,4)", "not supported"),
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


CIAO = "# Region file format: CIAO version 1.0\n"


def test_ciao_takes_an_exclusion_from_the_shape_that_it_follows(selected, z):
    r, left, right = abs(z) / 2.6, abs(z + 26) < 23.4, abs(z - 26) < 23.4
    ring = ((r < 20) & (r > 10)) | (r < 5)
    for text, expected in {
        CIAO + "circle(299,299,20)-circle(299,299,10)+circle(299,299,5)": ring,
        CIAO + "circle(299,299,20)\n-circle(299,299,10)\ncircle(299,299,5)": ring,
        "Cir(299,299,20)&!CIRC(299,299,10)|circle(299,299,5)": ring,
        "circle(299,299,5)+circle(309,299,9)-circle(309,299,2)": (r < 5)
        | (right & (abs(z - 26) > 5.2)),
        "circle(299,299,5)+!circle(299,299,20)": (r < 5) | (r > 20),
        "!circle(299,299,5)*circle(299,299,20)": (r > 5) & (r < 20),
        CIAO + "-circle(299,299,5)\ncircle(299,299,20)": (r > 5) & (r < 20),
    }.items():
        assert np.array_equal(selected(text), expected), text
    with pytest.warns(JaxleakWarning, match="only from the shape before it"):
        found = selected("circle(289,299,9)+circle(309,299,9)-circle(299,299,5)")
    assert np.array_equal(found, left | (right & (r > 5)))


def test_a_fits_region_is_placed_by_its_own_wcs(archive):
    axes = zip("XY", ("RA---TAN", "DEC--TAN"), archive.center, (-1, 1), strict=True)
    columns = [
        fits.Column(name, "D", array=[4116.5, 4116.5], coord_type=kind, coord_ref_value=value)
        for name, kind, value, _ in axes
    ]
    for column, sign in zip(columns, (-1, 1), strict=True):
        column.coord_ref_point, column.coord_inc = 4096.5, sign * 0.5 / 3600
    columns += [fits.Column("SHAPE", "8A", array=["Circle", "!Circle"])]
    columns += [fits.Column("R", "D", array=[40, 10])]
    path = archive.save("a.reg", [fits.PrimaryHDU(), fits.BinTableHDU.from_columns(columns)])
    inside = read_region(path).contains_offsets([14, 16, 29, 31], 10, archive.center)
    assert inside.tolist() == [False, True, True, False]


def test_elliptical_and_box_pandas(selected, z):
    w = z / 2.6 * np.exp(-1j * np.radians(30))
    quadrant = (w.real > 0) & (w.imag > 0)
    ellipse, box = np.hypot(w.real / 20, w.imag / 10), np.maximum(w.real / 10, w.imag / 5)
    for name, size in (("epanda", ellipse), ("bpanda", box)):
        found = selected(f"physical\n{name}(299,299,0,90,1,10,5,20,10,1,30)")
        assert np.array_equal(found, quadrant & (size > 0.5) & (size < 1))


def regions_of(archive, text):
    (archive.root / "a.reg").write_text(text, encoding="utf-8")
    return read_region(archive.root / "a.reg")


def holds(region, *norths):
    return region.contains(10, 20 + np.array(norths) / 3600).tolist()


@pytest.mark.parametrize("mark", ["background", "color=red background text={sky}", "source=0"])
def test_background_shapes_are_not_the_source(archive, mark):
    ring = f'annulus(10,20,60",90") # {mark}\n-circle(10,20,70") # {mark}'
    region = regions_of(
        archive, f'global source=1\nfk5\ncircle(10,20,30") # text={{background}}\n{ring}'
    )
    assert holds(region, 0, 65, 80) == [True, False, False]
    assert holds(background_of(region), 0, 65, 80) == [False, False, True]
    alone = regions_of(archive, f"fk5\n{ring}")
    assert holds(alone, 0, 65, 80) == [False, False, True] and background_of(alone) is None


def test_a_file_splits_into_named_shapes_that_keep_the_exclusions(archive):
    parts = regions_of(
        archive,
        """fk5
        circle(10,20,30") # text={Jet #1; Nörth} tag={x}
        -circle(10,20,5") # text={pulsar}
        circle(10,20.02,30") # tag={Knots} tag={y}
        circle(10,20.04,30") # tag="Knots"
        circle(10,20.06,30")
        # composite(10,20.09,0) || composite=1 text={pair}
        circle(10,20.08,30") ||
        circle(10,20.10,30")
        panda(10,20.12,0,90,1,0",30",1) # panda=(0 90 360)(0" 30")
        panda(10,20.12,90,360,1,0",30",1) # panda=ignore
        """,
    ).split()
    names = ["Jet #1; Nörth", "Knots", "Knots (2)", "4", "pair", "6 part 1", "6 part 2"]
    assert [part.name for part in parts] == names
    places = [-10, 72, 144, 216, 288, 360, 422, 0]
    owners = [0, 1, 2, 3, 4, 4, 6, None]
    for index, part in enumerate(parts):
        assert holds(part, *places) == [owner == index for owner in owners]
    assert len(Region.circle(10, 20, 5).split()) == 1


@pytest.mark.parametrize(
    ("shape", "radii", "angles"),
    [
        ('annulus({},10",20",40",70")', [10, 20, 40, 70], [0, 360]),
        ("annulus({},0,1',n=3)", [0, 20, 40, 60], [0, 360]),
        ('panda({},300,120,2,15",45",3)', [15, 25, 35, 45], [300, 390, 480]),
        ('panda({},0,360,4,0",45",1)', [0, 45], [0, 90, 180, 270, 360]),
        ('ellipse({},10",5",30",15",60",30",20)', [10, 30, 60], [0, 360]),
        ('box({},20",10",80",40",n=3,20)', [20, 40, 60, 80], [0, 360]),
        ('epanda({},0,180,2,10",5",50",25",2,20)', [10, 30, 50], [0, 90, 180]),
        ('bpanda({},0,360,3,20",10",80",40",1,20)', [20, 80], [0, 120, 240, 360]),
    ],
)
def test_a_line_of_several_rings_and_sectors_gives_a_region_for_each(
    archive, z, shape, radii, angles
):
    place = "275.919,-30.361"
    text = f'fk5\n{shape.format(place)} # text={{rim}}\n-circle({place},12")'
    parts, distance = regions_of(archive, text).split(), abs(z)
    turned = z * np.exp(-1j * np.radians(20 * shape.endswith(",20)")))
    if shape[0] == "e":
        distance = np.hypot(turned.real, 2 * turned.imag)
    elif shape[0] == "b":
        distance = np.maximum(2 * abs(turned.real), 4 * abs(turned.imag))
    angle = (np.degrees(np.angle(turned)) - angles[0]) % 360 + angles[0]
    cells = list(np.ndindex(len(angles) - 1, len(radii) - 1))
    assert [part.name for part in parts] == [f"rim part {n + 1}" for n in range(len(cells))]
    for part, (sector, ring) in zip(parts, cells, strict=True):
        expected = (np.digitize(angle, angles) == sector + 1) & (abs(z) > 12)
        expected &= np.digitize(distance, radii) == ring + 1
        assert np.array_equal(part.contains_offsets(z.real, z.imag, archive.center), expected)


def test_a_composite_stays_whole_and_odd_divisions_are_refused(archive, refused):
    text = 'fk5\n# composite(10,20,0) || composite=1\nannulus(10,20,1",2",3") ||\ncircle(10,21,3")'
    assert len(regions_of(archive, text).split()) == 1
    for count in 0, 2.5, 1e9:
        refused("divide", regions_of(archive, f'fk5\npanda(10,20,0,90,{count},0",9",1)').split)


NUMBERS = [
    "299",
    "0",
    "-1",
    '30"',
    "275.919",
    "-30.361",
    "1e308",
    "1e-320",
    "18:23:40",
    "n=2",
    "3r",
]
SHAPE = st.builds(
    "{}{}({}){}".format,
    st.sampled_from(["", "", "-", "+", "*", "!", "*!"]),
    st.sampled_from([*SHAPES, "point", "cir"]),
    st.lists(st.sampled_from(NUMBERS), max_size=11).map(",".join),
    st.sampled_from(["", "\n", " ||\n", " # background\n", " # text={a}\n", ";"]),
)
PIECE = SHAPE | st.sampled_from([f"\n{frame}\n" for frame in FRAMES] + [CIAO]) | st.text(max_size=5)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.lists(PIECE, max_size=3).map("".join))
def test_any_text_gives_a_region_or_an_input_error(shared_archive, text):
    frame = PixelFrame(shared_archive.center)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", JaxleakWarning)
        try:
            for part in regions_of(shared_archive, text).split():
                assert part.in_frame(frame).contains([275.919], [-30.361]).dtype == bool
        except InputError as error:
            assert "\n" not in str(error)


@pytest.mark.parametrize("unit", [" ", "{", "(", "a", "1", "-", '="', "a ", "#"])
@pytest.mark.parametrize("start", ["", "circle(1,2,", "circle(1,2,3) # "])
def test_a_line_of_many_thousand_characters_is_no_trouble(archive, start, unit):
    with contextlib.suppress(InputError):
        assert regions_of(archive, f"{start}{unit * 50_000}x)").includes
