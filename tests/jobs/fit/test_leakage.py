"""What a fit says of the leakage that it removed, against fits with another model."""

import numpy as np
import pytest

import jaxleak

pytestmark = pytest.mark.extended

CENTER = (83.633, 22.0145)
SCALE = np.array([1.07267, 0.86951])


@pytest.fixture(scope="module")
def half_seen(observe, tmp_path_factory):
    """A cut that keeps the north and south of an unpolarized source, where Q leaks upward."""
    observation = observe({"counts": 36_000}, background=300)
    ra, dec = CENTER
    path = tmp_path_factory.mktemp("regions") / "two.reg"
    circles = [f'circle({ra}, {dec + side * 42 / 3600}, 38")' for side in (1, -1)]
    path.write_text("\n".join(["icrs", *circles]))
    return observation.select(region=path)


def fit(observation, **options):
    return jaxleak.fit_events(observation, center=CENTER, radius=150, blur=0, **options)


def test_the_systematic_error_is_the_change_with_the_scales(half_seen):
    best = fit(half_seen, scale_err=(0.07, 0.0))
    higher, lower = (fit(half_seen, scale=SCALE * (1 + step, 1)) for step in (0.07, -0.07))
    assert abs(best.q) < 3 * best.q_err
    assert best.summary()["q_sys"] == pytest.approx(abs(higher.q - lower.q) / 2, rel=0.2)
    assert best.summary()["q_sys"] > 0.01


@pytest.mark.slow
def test_the_removed_leakage_is_the_change_without_it(half_seen):
    best, plain = fit(half_seen), fit(half_seen, leakage=False)
    assert plain.q > 4 * plain.q_err and plain.summary()["q_leak"] == 0
    assert best.summary()["q_leak"] == pytest.approx(plain.q - best.q, rel=0.1)
    assert not plain.provenance["leakage"]
