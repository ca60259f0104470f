"""A Chandra image's own background, and the pixels that saw no sky."""

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from jaxleak import Grid, SkyGrid, SkyImage, read_image
from jaxleak.io.images.sky_image import as_image

SKY = SkyGrid(Grid((300, 320), 2.0), 6.3, 64.1)
X, Y = SKY.grid.coordinates()
R = np.hypot(X, Y)
SHELL = np.exp(-(((R - 110) / 20) ** 2))
POINT = R < 2
ALONG, ACROSS = X * np.cos(0.4) + Y * np.sin(0.4), Y * np.cos(0.4) - X * np.sin(0.4)
CHIPS = np.maximum(abs(ALONG), abs(ACROSS)) < 270


@pytest.fixture
def read(archive):
    def read(mean, noise=True, **options):
        data = np.random.default_rng(0).poisson(mean) if noise else mean
        path = archive.save("a.fits", [fits.PrimaryHDU(data.astype("f4"), SKY.header())])
        return read_image(path, **options)

    return read


@pytest.mark.parametrize("level", [0.05, 1.0, 30.0])
def test_a_flat_background_is_measured_and_left_out(read, level):
    image = read(level * (1 + 8 * SHELL) * CHIPS)
    assert image.background == pytest.approx(level, rel=0.06)
    source = as_image(image)
    assert source.data.min() == 0 and source.background == 0
    assert source.data[R < 170].sum() == pytest.approx(8 * level * SHELL.sum(), rel=0.06)
    assert source.data[R > 170].sum() < 0.08 * image.data[R > 170].sum()
    assert source.removed == pytest.approx(1 - source.data.sum() / image.data.sum(), abs=1e-3)
    assert image.unknown[CHIPS].mean() < 0.01
    assert image.unknown[~CHIPS].mean() > 0.7


def test_a_model_gets_its_floor_taken_off_exactly_unless_that_is_turned_off(read):
    assert_allclose(as_image(read(SHELL + 0.3, noise=False)).data, SHELL, atol=1e-6)
    assert_allclose(as_image(read(SHELL + 0.3, noise=False, background=0)).data, SHELL + 0.3, 1e-6)
    assert_allclose(as_image(read(SHELL + 0.3, False, background=0.1)).data, SHELL + 0.2, 1e-6)


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize(
    "sky",
    [
        SHELL,
        np.ones_like(R),
        np.exp(-((R / 250) ** 2)),
        np.exp(-((R / 700) ** 2)) + 1e4 * POINT,
        1 / (1 + (R / 40) ** 2),
        (R < 200) + 1e4 * POINT,
    ],
    ids=["shell", "flat", "wide", "wider with a pulsar", "halo", "disc with a pulsar"],
)
def test_an_image_without_a_background_stays_as_it_is(read, sky, noise):
    image = read(3.0 * sky, noise)
    assert image.background == 0 and as_image(image) is image
    assert image.unknown is None or image.unknown.mean() < 1e-3


def test_a_drawn_bar_is_not_taken_for_a_chip_and_its_background(read):
    image = read((abs(X) < 150) * (abs(Y) < 50) + 99 * POINT, noise=False)
    assert image.background == 0 and image.unknown is None


def test_the_noise_of_a_subtracted_background_adds_no_flux(read):
    net = np.random.default_rng(0).poisson(0.2 + SHELL) - 0.2
    for image in (read(net, noise=False), as_image(SkyImage(net, SKY.wcs))):
        assert image.data.min() == 0
        assert image.data.sum() == pytest.approx(net.sum(), rel=0.01)
        assert image.data[R > 170].sum() < 0.03 * image.data.sum()


def test_holes_and_chip_gaps_are_unknown(read):
    hole, gap = np.hypot(X - 110, Y) < 9, abs(ACROSS + 40) < 6
    image = read((2 + 8 * SHELL) * ~hole * np.where(gap, 0.3, 1))
    assert image.unknown[hole].all() and image.unknown[gap].mean() > 0.95
    assert image.unknown[~hole & (abs(ACROSS + 40) > 12)].mean() < 1e-3
    coarse = SkyGrid(Grid((161, 181), 4.0), *SKY.center)
    known, (x, y) = image.known(coarse), coarse.grid.coordinates()
    assert not known[(np.hypot(x - 110, y) < 5) | (abs(x) > 323)].any()
    assert np.all(known[(abs(x) < 60) & (abs(y - 150) < 60)] == 1)


@pytest.mark.parametrize(
    ("name", "has_empty_sky", "off_the_chips"),
    [("tycho_4p1_6p1_keV", True, 0.15), ("crab_0p3_10p0_keV", False, 0.66)],
)
def test_real_images(ixpeobssim_files, name, has_empty_sky, off_the_chips):
    image = read_image(ixpeobssim_files / f"config/fits/{name}.fits")
    distance = image.pixel * np.hypot(*(np.indices(image.data.shape) - 512))
    level = image.data[(distance > 380) & (distance < 440)].mean() if has_empty_sky else 0
    assert image.background == pytest.approx(level, rel=0.1)
    assert image.unknown.mean() == pytest.approx(off_the_chips, abs=0.03)
