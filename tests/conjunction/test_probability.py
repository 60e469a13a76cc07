"""The probability from two states: against closed forms, a Monte Carlo, and NASA's cases."""

import csv
import json
import warnings

import conjunctions as made
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quick
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import geqoe_jax as gq


def probability(states, covariances, radius, *method, **options):
    conjunction = gq.Conjunction(states, covariances, radius)
    return float(gq.collision_probability(conjunction, *method, **options).probability)


def round_pair(miss, sigma):
    states = made.pair(1.0, [miss, 0, 0], (1, 1, 1), (1, 1, 1))[0]
    return states, np.diag([sigma**2 / 2] * 3 + [1e-14] * 3) * np.ones((2, 1, 1))


@pytest.mark.parametrize("method", ["2d", "curved"])
def test_a_fast_encounter_of_round_clouds_has_its_closed_form(method):
    exact = stats.ncx2.cdf(0.2**2, 2, 3.0**2)
    assert probability(*round_pair(0.3, 0.1), 0.02, method) == pytest.approx(exact, rel=1e-4)


def test_the_largest_probability_has_its_closed_form_and_shows_dilution():
    for sigma in 0.1, 5.0:
        risk = gq.collision_probability(gq.Conjunction(*round_pair(1.0, sigma), 1e-3), "2d-max")
        assert risk.probability == pytest.approx(1e-6 / np.e, rel=1e-5)
        assert risk.scale == pytest.approx(np.sqrt(0.5) / sigma, rel=1e-4)
    assert probability(*round_pair(0.005, 1.0), 0.01, "2d-max") == pytest.approx(1.0)


def draws(states, covariances, count, elements="aeqoe"):
    model, keys = gq.Model(made.MU), jax.random.split(jax.random.key(0))
    for x, P, key in zip(states, covariances, keys, strict=True):
        y = gq.propagate_uncertainty(model, gq.Gaussian(x, P), [0.0], elements)
        yield np.asarray(y.sample(key, count)[0])


def test_a_slow_encounter_agrees_with_a_monte_carlo_and_the_2d_formula_does_not():
    states, covariances = made.slow()
    first, second = draws(states, covariances, 40_000)
    times = made.PERIOD * np.linspace(-0.5, 0.5, 150)
    gaps = [np.linalg.norm(made.kepler(second, t) - made.kepler(first, t), axis=1) for t in times]
    inside = np.array(gaps) < 0.015
    entries = np.mean(np.sum(inside[1:] & ~inside[:-1], axis=0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        risk = gq.collision_probability(gq.Conjunction(states, covariances, 0.015))
    assert risk.probability == pytest.approx(entries, rel=0.05)
    assert risk.overlap == pytest.approx(inside[0].mean(), abs=1e-3)
    assert abs(probability(states, covariances, 0.015, "2d") / entries - 1) > 0.1


@pytest.mark.parametrize("elements", ["aeqoe", pytest.param("equinoctial", marks=pytest.mark.slow)])
def test_a_bent_cloud_agrees_with_a_monte_carlo_and_the_2d_formula_does_not(elements):
    states, covariances = made.bent()
    first, second = draws(states, covariances, 150_000, elements)
    t = np.zeros(len(first))
    for _ in range(4):
        r, later = (made.kepler(second, t + h) - made.kepler(first, t + h) for h in (0.0, 1e-3))
        t -= 1e-3 * np.sum(r * (later - r), axis=1) / np.sum((later - r) ** 2, axis=1)
    hits = np.mean(np.linalg.norm(r, axis=1) < 0.15)
    assert hits > 0.002
    assert probability(states, covariances, 0.15, elements=elements) == pytest.approx(
        hits, rel=0.12
    )
    assert abs(probability(states, covariances, 0.15, "2d") / hits - 1) > 0.5


@given(st.floats(0.05, 3.05), st.floats(-2, 2), st.floats(-1, 1.7), st.floats(-2.5, -1))
def test_a_brief_encounter_is_the_limit_of_the_rate_integral(angle, offset, length, size):
    second = 0.05, 10**length, 0.03
    states, covariances = made.pair(angle, [0.04, offset * second[1], 0], (0.02, 0.3, 0.02), second)
    # A window of over a revolution takes the integral. The other node is kept out of it.
    states[1, 3:] *= 1.05
    brief = probability(states, covariances, 10**size)
    whole = probability(states, covariances, 10**size, window=(-60.0, 1.2 * made.PERIOD))
    assert whole == pytest.approx(brief, rel=0.01, abs=1e-30)


def test_the_frame_does_not_matter_even_at_180_degrees():
    sigmas = (0.02, 0.3, 0.02), (0.05, 30.0, 0.04)
    tilts = 0.0, 1.0, np.pi
    found = [probability(*made.pair(0.4, [0.05, 1, 0], *sigmas, tilt), 0.02) for tilt in tilts]
    assert found == pytest.approx([found[0]] * 3, rel=1e-4)


@pytest.mark.parametrize("method", ["2d", "curved"])
@pytest.mark.parametrize(("miss", "answer"), [(0.005, 1.0), (0.03, 0.0)])
def test_with_no_covariance_it_is_a_hit_or_a_miss(method, miss, answer):
    states = round_pair(miss, 1.0)[0]
    assert probability(states, np.zeros((2, 6, 6)), 0.02, method) == pytest.approx(answer, abs=1e-6)


def test_a_slow_drift_with_no_covariance_is_a_hit_or_a_miss():
    for miss, answer in (0.0, 1.0), (0.03, 0.0):
        states = made.pair(2e-5, [miss, 0.01, 0], (1, 1, 1), (1, 1, 1))[0]
        found = probability(states, np.zeros((2, 6, 6)), 0.02, window=made.PERIOD / 4)
        assert found == pytest.approx(answer, abs=0.01)


def test_equal_states_overlap_throughout_and_have_no_plane():
    x, P = round_pair(0.0, 1e-4)
    conjunction = gq.Conjunction(x[[0, 0]], P, 0.02)
    with pytest.warns(gq.GeqoeWarning, match="overlap already"):
        assert gq.collision_probability(conjunction).probability == pytest.approx(1.0, abs=1e-3)
    with pytest.raises(gq.StateError, match="no encounter plane"):
        gq.collision_probability(conjunction, "2d")


def test_a_search_that_fails_is_never_a_zero():
    conjunction = gq.Conjunction(*made.slow(), 0.01)
    with pytest.raises(gq.GeqoeError, match="did not converge"):
        gq.collision_probability(conjunction, window=1e9)


def test_covariances_are_repaired_without_touching_the_2d_probability():
    states, covariances = made.bent()
    with pytest.warns(gq.GeqoeWarning, match="no velocity terms"):
        lacking = probability(states, covariances[:, :3, :3], 0.02)
    assert lacking == pytest.approx(probability(states, covariances, 0.02), rel=0.05)
    covariances[1, 3:, 3:] *= 1 - 1e-4
    with pytest.warns(gq.GeqoeWarning, match="object 2 is indefinite"):
        mended = np.asarray(gq.Conjunction(states, covariances, 0.02).covariances)
    np.testing.assert_array_equal(mended[:, :3, :3], (covariances + covariances.mT)[:, :3, :3] / 2)
    gq.Gaussian(states[1], mended[1])


def test_bad_input_is_named():
    states, P = made.fast()
    good = gq.Conjunction(states, P, 0.02)
    for call, words in [
        (lambda: gq.Conjunction(states, P, None), "hard-body radii"),
        (lambda: gq.Conjunction(states, P, -1.0), "greater than 0"),
        (lambda: gq.Conjunction(states[0], P, 0.02), "shape"),
        (lambda: gq.Conjunction(states * np.nan, P, 0.02), "finite"),
        (lambda: gq.Conjunction(states, -P, 0.02), "beyond repair"),
        (lambda: gq.collision_probability(states), "Expected a Conjunction"),
        (lambda: gq.collision_probability(good, "3d"), "Unknown method"),
        (lambda: gq.collision_probability(good, "2d", window=9.0), "no window"),
        (lambda: gq.collision_probability(good, window=(9.0, 1.0)), "window must"),
        (lambda: probability(1e3 * states, P, 0.02), "metres"),
    ]:
        with pytest.raises(gq.GeqoeError, match=words):
            call()


@pytest.mark.parametrize("method", ["2d", "curved"])
def test_a_large_batch_is_that_of_each_member(method):
    misses = np.linspace(0, 0.5, 600).reshape(2, 300)
    states = np.array([[round_pair(miss, 0.1)[0] for miss in row] for row in misses])
    risk = gq.collision_probability(gq.Conjunction(states, round_pair(0, 0.1)[1], 0.02), method)
    np.testing.assert_allclose(risk.probability, stats.ncx2.cdf(0.04, 2, (10 * misses) ** 2), 1e-3)


@pytest.mark.parametrize("method", ["2d", "2d-max", "curved"])
def test_gradients_match_differences_under_jit_and_vmap_beside_a_bad_member(method):
    far = made.pair(1.5, [8.0, 0, 0], (0.02, 0.3, 0.02), (0.05, 1.0, 0.04))
    cases = [made.fast(), made.bent(), made.slow(), round_pair(0.3, 0.1), far, made.fast()]
    states, covariances = map(np.array, zip(*cases, strict=True))
    states[-1] = np.nan
    rng = np.random.default_rng(0)
    moves = rng.normal(size=states.shape) * np.repeat([3e-3, 3e-6], 3).reshape(1, 1, 6)
    grows = np.eye(6)[None, None] * covariances * 1e-9 + covariances

    def log(z, x, P, move, grow):
        moved = gq.Conjunction(x + z[0] * move, P + z[1] * grow, 0.015 * (1 + z[2]))
        return gq.collision_probability(moved, method).log_probability

    def total(z):
        logs = jax.vmap(log)(z, states, covariances, moves, grows)
        return jnp.nansum(logs), logs

    both, h = quick.jit(jax.grad(total, has_aux=True)), 2e-3
    gradient, logs = both(np.zeros((6, 3)))
    assert np.isnan(logs[-1]) and not np.any(gradient[-1]) and np.isfinite(logs[:-1]).all()
    assert logs[4] < -1e4 or method == "2d-max"
    steps = h * np.eye(3)[:, None] * np.ones((1, 6, 1))
    differences = np.stack([(both(step)[1] - both(-step)[1]) / (2 * h) for step in steps], axis=1)
    np.testing.assert_allclose(gradient[:-1], differences[:-1], rtol=5e-3, atol=2e-4)


def published(folder):
    with open(folder / "index.csv", encoding="utf-8") as file:
        return [row for row in csv.DictReader(file) if row["file"]]


def test_nasas_real_conjunctions(shared):
    folder, inside = shared / "data/cdm/cara", 0
    for row in published(folder):
        conjunction = gq.read_cdm(folder / row["file"]).conjunction()
        plain, curved = (
            gq.collision_probability(conjunction, m).probability for m in ("2d", "curved")
        )
        assert plain == pytest.approx(float(row["pc_2d"]), rel=1e-5, abs=0)
        assert curved == pytest.approx(float(row["nc_3d_hall"]), rel=0.01, abs=0)
        inside += float(row["pc_mc_low95"]) <= curved <= float(row["pc_mc_high95"])
    assert inside >= 33


@pytest.mark.filterwarnings("ignore:.*(overlap already|is indefinite)")
def test_alfanos_cases(shared):
    folder = shared / "data/cdm/alfano"
    for row in published(folder):
        conjunction = gq.read_cdm(folder / row["file"]).conjunction()
        found = gq.collision_probability(conjunction, window=float(row["half_window_s"]))
        assert found.probability == pytest.approx(float(row["nc_3d_hall"]), rel=0.005)
    # The twelfth has equal states, and so no message.
    case = json.loads((folder / "states.json").read_text(encoding="utf-8"))[11]["tca"]
    x, P = np.array(case["states"]) / 1e3, np.array(case["covariances"]) / 1e6
    assert probability(x, P, 0.004, window=1420.0) == pytest.approx(0.00242273, rel=0.01)


@pytest.mark.filterwarnings("ignore:.*(overlap already|The covariance of object)")
@pytest.mark.parametrize(
    ("number", "metres", "expected"),
    [
        (1, 20, 0.420),
        (2, 100, 3.0216e-3),
        (3, 100, 2.6516e-3),
        (4, 100, 2.4989e-3),
        (5, 20, 1.70e-3),
        (7, 20, 0.0),
        (8, 20, 1.9271201e-5),
    ],
)
def test_omitrons_cases(shared, number, metres, expected):
    (path,) = shared.glob(f"data/cdm/valid/cara_Omitron*_Test0{number}_*")
    risk = gq.collision_probability(gq.read_cdm(path).conjunction(metres / 1e3))
    assert risk.probability == pytest.approx(expected, rel=1e-3 if number == 8 else 0.1, abs=0)
