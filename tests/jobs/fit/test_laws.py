"""Rotations, the comparison of laws, and several observations, against photons and formulas."""

import json
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxleak
from jaxleak import Parameter
from jaxleak.cli.main import main

pytestmark = pytest.mark.extended

DAYS, RATE, DEGREE, ANGLE = 4.0, -310.0, 0.3, np.radians(20)
NULL = {"source.q": 0.0, "source.u": 0.0}


def in_days(own, _=None):
    """The fixture's thousand seconds, stretched."""
    return own | {"time": (own["time"] - 1000) * DAYS * 86.4}


def twice_the_angle(own):
    return 2 * (ANGLE + np.radians(RATE) * in_days(own)["time"] / 86400)


@pytest.fixture(scope="module")
def turning(observe):
    source = {"counts": 30_000, "q": lambda own: DEGREE * np.cos(twice_the_angle(own))}
    source["u"] = lambda own: DEGREE * np.sin(twice_the_angle(own))
    return observe(source, du=[1], change=in_days, gti=[[0, DAYS * 86400]])


@pytest.fixture(scope="module")
def rotation(turning):
    laws = ["unpolarized", "constant"]
    return jaxleak.fit_events(turning, polarization="rotating", radius=150, compare=laws)


def rice(statistic):
    """The chance of a higher peak in noise, by Rice's formula for even exposure."""
    crossings = 2 * np.radians(2000) * DAYS / np.sqrt(12) * np.sqrt(statistic / (2 * np.pi))
    return -np.expm1(-(1 + crossings) * np.exp(-statistic / 2))


def test_the_rate_the_degree_and_the_angle_at_the_epoch_are_found(rotation, pull):
    found = rotation.polarization()
    assert rotation.converged and abs(pull(rotation, "source.rate", RATE)) < 3
    assert abs(found.degree - DEGREE) < 3 * found.degree_err
    assert abs(found.angle - ANGLE) < 3 * found.angle_err
    # A straight line through angles of equal weight.
    error = np.degrees(found.degree_err / (2 * found.degree)) * np.sqrt(12) / DAYS
    assert rotation.errors["source.rate"] == pytest.approx(error, rel=0.1)
    assert [row["unit"] for row in rotation.parameter_rows()[:3]] == [None, None, "deg/d"]


def test_null_trials_of_the_search_follow_rices_formula(rotation):
    null = jaxleak.repeat_fit(rotation, 600, NULL)
    assert null.converged.all()
    assert stats.kstest(null.values["source.rate"], stats.uniform(-1000, 2000).cdf).pvalue > 0.003
    for statistic in (12.0, 15.0):
        expected = 600 * rice(statistic)
        assert np.sum(2 * null.gain > statistic) == pytest.approx(expected, abs=3 * expected**0.5)


def test_the_significance_and_the_mdp_count_the_trials(rotation):
    found = rotation.polarization()
    single = (found.degree / found.degree_err) ** 2
    assert found.significance == pytest.approx(stats.norm.isf(rice(single) / 2), abs=0.15)
    assert found.significance < found.significance_stat - 0.4
    assert rice((found.mdp99 / found.degree_err) ** 2) == pytest.approx(0.01, rel=0.5)


def test_the_laws_are_ranked_with_their_p_values(rotation):
    none, constant, rotating = rotation.models
    assert [(row["name"], row["parameters"]) for row in rotation.models] == [
        ("unpolarized", 0),
        ("constant", 2),
        ("rotating", 3),
    ]
    gains = [2 * (row["log_likelihood"] - none["log_likelihood"]) for row in rotation.models]
    assert none["p_value"] is None and none["log_evidence"] == none["log_likelihood"]
    assert constant["p_value"] == pytest.approx(stats.chi2(2).sf(gains[1]), abs=0.02)
    assert np.log(rotating["p_value"]) == pytest.approx(np.log(rice(gains[2])), abs=0.6)
    assert rotating["log_bayes_factor"] > 5 > 0 > constant["log_bayes_factor"]
    rate = rotation.model_parameters[-1]
    assert (rate["model"], rate["prior"], rate["low"]) == ("rotating", "uniform", -1000)


def test_the_evidence_is_the_integral_of_the_events_likelihood(rotation):
    names = ["source.q", "source.u", "source.rate"]
    steps = np.stack(np.meshgrid(*[np.arange(-5.0, 6)] * 3), -1).reshape(-1, 3)
    root = np.linalg.cholesky(rotation.covariance_of(*names))
    points = [rotation.values[name] for name in names] + steps @ root.T

    def value(point):
        given = rotation.values | dict(zip(names, point, strict=True))
        return jaxleak.event_log_likelihood(given, rotation.data)

    logs = np.asarray(jax.lax.map(value, points), float) + rotation.data.constant
    integral = special.logsumexp(logs) + np.log(np.linalg.det(root) / (2 * 2 * 2000))
    assert rotation.models[-1]["log_evidence"] == pytest.approx(integral, abs=0.3)


def test_the_search_is_drawn_and_all_is_saved(rotation, tmp_path):
    rates, heights = jaxleak.plot_search(rotation).axes[0].lines[0].get_data()
    gain = rotation.log_likelihood - rotation.models[0]["log_likelihood"]
    assert rates[np.argmax(heights)] == pytest.approx(rotation.values["source.rate"], abs=3)
    assert heights.max() == pytest.approx(2 * gain, rel=0.05)
    rotation.save(tmp_path / "fit.fits")
    assert jaxleak.load(tmp_path / "fit.fits").summary() == rotation.summary()


def test_a_peak_of_noise_is_named(observe):
    steady = observe({"counts": 30_000}, du=[1], change=in_days, gti=[[0, DAYS * 86400]])
    fit = jaxleak.fit_events(steady, polarization="rotating", radius=150)
    with pytest.warns(jaxleak.JaxleakWarning, match="after trials"):
        found = fit.polarization()
    assert found.significance < 2.6 and found.degree < found.mdp99


@pytest.mark.slow
def test_a_users_law_is_searched_from_zero_whatever_its_parameters_are_called(turning, rotation):
    def turn(time, degree, phase, rate):
        angle = phase + 2 * jnp.radians(rate) * time / 86400
        return degree * jnp.cos(angle), degree * jnp.sin(angle)

    searched = {"phase": Parameter(None, 0, 2 * np.pi, periodic=True)}
    searched["rate"] = Parameter(None, -500, 500)
    law = jaxleak.Formula(turn, degree=Parameter(0.0, 0, 1), **searched)
    fit = jaxleak.fit_events(turning, polarization=law, radius=150)
    assert fit.values["source.rate"] == pytest.approx(rotation.values["source.rate"], abs=0.5)
    assert fit.log_likelihood == pytest.approx(rotation.log_likelihood, abs=0.05)


def test_aligned_contours_are_not_labelled_north_and_east(point_fit):
    def labels(fit):
        return [label.get_text() for label in jaxleak.plot_contours(fit).axes[0].get_xticklabels()]

    aligned = replace(point_fit, provenance=point_fit.provenance | {"aligned": [*point_fit.stokes]})
    assert labels(point_fit)[::3] == ["W", "N", "E"]
    assert labels(aligned)[::3] == ["across", "along", "across"]


def test_a_fit_without_a_search_has_none_to_draw(point_fit):
    with pytest.raises(jaxleak.InputError, match="no search to draw"):
        jaxleak.plot_search(point_fit)


@pytest.mark.parametrize("compare", [["spinning"], [jaxleak.constant_polarization()]])
def test_laws_need_known_names(point, compare):
    with pytest.raises(jaxleak.InputError, match="choose from|with their names"):
        jaxleak.fit_events(point, compare=compare)


@pytest.mark.slow
def test_a_rotation_in_a_few_minutes_cannot_be_told_from_a_constant(observe):
    short = observe({"counts": 20_000, "q": 0.4}, du=[1])
    with pytest.warns(jaxleak.JaxleakWarning) as heard:
        fit = jaxleak.fit_events(short, radius=150, compare="rotating")
    assert any("cannot tell the model" in str(one.message) for one in heard)
    assert abs(fit.models[1]["log_bayes_factor"]) < 1 and fit.models[1]["p_value"] > 0.01


@pytest.mark.slow
def test_the_command_gives_each_observation_a_row_and_tests_them(tmp_path, capsys):
    truths = {"09000001": (0.3, 0.0), "09000002": (0.0, -0.3)}
    for n, (name, (q, u)) in enumerate(truths.items()):
        source = {"counts": 40_000, "q": q, "u": u, "background": 100}
        jaxleak.simulate_observation(tmp_path / name, du=1, obs_id=name, seed=n, **source)
    folders = [str(tmp_path / name) for name in truths]
    assert main(["fit", *folders, "--radius", "150", "--compare", "linear", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert [row["name"] for row in summary["models"]] == ["constant", "linear"]
    rows, (test,) = summary["observations"], summary["constancy"]
    alone = [jaxleak.fit_events(folder, radius=150) for folder in folders]
    for row, fit, name in zip(rows, alone, truths, strict=True):
        assert row["obs_id"] == name and row["q_err"] == pytest.approx(fit.q_err, rel=0.02)
        np.testing.assert_allclose([row["q"], row["u"]], [fit.q, fit.u], atol=0.1 * fit.q_err)
    chi2 = sum(
        (rows[0][k] - rows[1][k]) ** 2 / (rows[0][f"{k}_err"] ** 2 + rows[1][f"{k}_err"] ** 2)
        for k in "qu"
    )
    assert (test["over"], test["dof"]) == ("observation", 2)
    assert test["chi2"] == pytest.approx(chi2, rel=0.03) and test["significance"] > 5


@pytest.mark.slow
def test_the_test_of_constancy_allows_for_each_observations_own_leakage(observe):
    both = observe({"counts": 1_200_000}, {"counts": 60_000, "at": (0.0, 20.0)}, du=(1, 2))
    segments = [replace(one, obs_id=str(one.du)) for one in both.segments]
    faint = jaxleak.PointSource("faint", position=(0.0, 20.0))
    parts = [jaxleak.PointSource("bright"), faint, jaxleak.DetectorBackground()]

    def fitted(*chosen):
        observation = replace(both, segments=chosen)
        return jaxleak.fit_events(observation, parts, radius=120, model="exact", scale_err=(1, 1))

    fit = fitted(*segments)
    rows = [row for row in fit.observations if row["name"] == "faint"]
    for row, segment in zip(rows, segments, strict=True):
        alone = fitted(segment).systematics["faint"]
        assert {key: row[key] for key in alone} == pytest.approx(alone, rel=0.05, abs=0.003)

    def column(*keys):
        return np.array([[row[key] for key in keys] for row in rows])

    change = np.subtract(*column("q", "u"))
    shared = np.subtract(*np.sign(column("q_leak", "u_leak")) * column("q_sys", "u_sys"))
    plain = np.diag(np.sum(column("q_err", "u_err") ** 2, 0))
    assert shared @ np.linalg.solve(plain, shared) > 1
    chi2 = change @ np.linalg.solve(plain + np.outer(shared, shared), change)
    (test,) = [row for row in fit.constancy if row["name"] == "faint"]
    assert test["chi2"] == pytest.approx(chi2, rel=0.05, abs=0.02)
