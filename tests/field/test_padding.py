import jax
import numpy as np
import pytest

import jaxleak
from jaxleak.field.framing import Frame
from jaxleak.field.padding import Padding


@pytest.fixture(scope="module")
def folder(tmp_path_factory, nebula):
    truth = {"intensity": nebula, "q": 0.2, "offset": (7, -11), "background": 2000}
    out = tmp_path_factory.mktemp("nebula")
    return jaxleak.simulate_observation(out, counts=50_000, du=2, roll=1, seed=1, **truth)


@pytest.mark.slow
def test_padding_changes_no_fit(folder, nebula, monkeypatch):
    keywords = {"intensity": nebula, "point_sources": [nebula.center]}
    padded = jaxleak.correct_leakage(folder, **keywords)
    monkeypatch.setattr(Frame, "with_padding", lambda frame: frame)
    plain = jaxleak.correct_leakage(folder, **keywords)
    assert padded.sky == plain.sky == nebula.own_grid()
    np.testing.assert_array_equal(padded.observed, plain.observed)
    np.testing.assert_allclose(padded.model, plain.model, atol=1e-3 * plain.model.max())
    assert padded.q == pytest.approx(plain.q, abs=0.01 * plain.q_err)
    (ours,), (theirs,) = (result.summary()["segments"] for result in (padded, plain))
    for name in ("west", "north", "flux", "background"):
        assert ours[name] == pytest.approx(theirs[name], abs=0.03 * theirs[f"{name}_err"])


def test_a_padded_grid_keeps_its_pixels_on_the_sky(nebula):
    padding = Padding(nebula.own_grid())
    image = padding.image(nebula.data)
    peaks = [np.unravel_index(one.argmax(), one.shape)[::-1] for one in (nebula.data, image)]
    before, after = nebula.wcs.pixel_to_world(*peaks[0]), padding.sky.wcs.pixel_to_world(*peaks[1])
    assert image.shape == padding.grid.shape == (61, 61)
    assert before.separation(after).arcsec < 0.005


def test_another_size_and_roll_compile_nothing(observe, tmp_path, caplog):
    def analyse(name, size, roll, counts):
        result = jaxleak.correct_leakage(observe(counts, 0, roll=roll), size=size)
        result.save(tmp_path / name)
        return result.coarse(smooth=True)

    analyse("first.fits", 181, 0.7, 3000)
    with jax.log_compiles():
        assert analyse("second.fits", 140, 2.0, 2000).sky.shape == (47, 47)
    assert not [record for record in caplog.records if "ompil" in record.getMessage()]
