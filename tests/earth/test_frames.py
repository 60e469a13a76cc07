import functools
import json

import erfa
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from geqoe_jax.earth import eop
from geqoe_jax.earth.epoch import Epoch
from geqoe_jax.earth.frames import FRAMES, canonical_frame, change_frame, frame_matrix
from geqoe_jax.earth.local import (
    covariance_from_local,
    covariance_to_local,
    is_local,
    local_axes,
)
from geqoe_jax.earth.orientation import rotation
from geqoe_jax.errors import CovarianceError, GeqoeError, GeqoeWarning, StateError

EPOCH = Epoch.parse("2020-06-15T12:00:00")
MU = 398600.4415
X = np.array([-2239.0, -5853.0, -2970.0, 6.2, 0.9, -4.9])
ROOT = np.random.default_rng(0).normal(size=(6, 6)) * np.repeat([0.1, 1e-4], 3)[:, None]
P = ROOT @ ROOT.T
frames = st.sampled_from(FRAMES)


def assert_covariance(actual, expected, tolerance):
    """Equal to within `tolerance` of the product of the two sigmas, entry by entry."""
    sigma = np.sqrt(np.diag(expected))
    assert np.abs((np.asarray(actual) - expected) / np.outer(sigma, sigma)).max() < tolerance


@pytest.fixture(scope="module")
def orekit(shared):
    return json.loads((shared / "reference" / "orekit.json").read_text())["frames"]


@pytest.fixture
def bulletins(monkeypatch):
    """The Earth orientation that Orekit was given: finals2000A.all, without C04."""
    first_day = eop._c04()[:1]
    monkeypatch.setattr(eop, "_c04", lambda: first_day)
    monkeypatch.setattr(eop, "_spline", functools.cache(eop._spline.__wrapped__))


@pytest.mark.parametrize("frame", FRAMES[1:])
def test_frames_against_orekit(orekit, bulletins, frame):
    epoch, given = Epoch.parse(orekit["epoch"], orekit["time_scale"]), orekit["GCRF"]
    x, Q = change_frame(epoch, given["state"], "GCRF", frame, covariance=given["covariance"])
    error = np.asarray(x) - orekit[frame]["state"]
    assert np.linalg.norm(error[:3]) < 1e-6
    assert np.linalg.norm(error[3:]) < 1e-9
    assert_covariance(Q, np.array(orekit[frame]["covariance"]), 1e-9)


@pytest.mark.parametrize("frame", ["RTN", "TNW"])
def test_local_frames_against_orekit(orekit, frame):
    x, given = orekit["GCRF"]["state"], orekit["GCRF"]["covariance"]
    frozen, rotating = (orekit[f"{frame}_{s}"]["covariance"] for s in ("INERTIAL", "ROTATING"))
    assert_covariance(covariance_to_local(x, given, frame), np.array(frozen), 1e-12)
    assert_covariance(
        covariance_to_local(x, given, frame, rotating=True), np.array(rotating), 1e-12
    )


@pytest.mark.parametrize(
    ("frame", "aliases"),
    [
        ("GCRF", "icrf ICRF3 GCRS"),
        ("EME2000", "J2000 eme-2000 MEME EME2K EME00"),
        ("TOD", "tod True_of_date"),
        ("ITRF", "ITRF-93 ITRF1997 ITRF2020 ITRF_2014 ITR14 IGS20 IGb08 SLR08 ECEF ECF"),
    ],
)
def test_aliases(frame, aliases):
    assert {canonical_frame(alias) for alias in aliases.split()} == {frame}


@pytest.mark.parametrize("name", ["MCI", "ITRF77", "ECI", "", None, "RTN"])
def test_names_that_are_no_frame(name):
    with pytest.raises(GeqoeError, match=r"hoose one of GCRF"):
        canonical_frame(name)


def test_frames_of_date_are_the_iau_1976_and_1980_ones():
    tt = EPOCH.julian("TT")
    for frame, expected in (("MOD", erfa.pmat76(*tt)), ("TOD", erfa.pnm80(*tt))):
        R = frame_matrix("EME2000", frame, EPOCH)[:3, :3]
        np.testing.assert_allclose(R, expected, atol=1e-13, rtol=0)


def test_teme_is_greenwich_mean_time_from_itrf():
    """The usual route for TLEs, which lacks only the 0.1″ of corrections to the 1980 nutation."""
    xp, yp, ut1_minus_tai, *_ = eop.parameters(EPOCH, np.zeros(()))
    gmst = erfa.gmst82(*erfa.taiut1(*EPOCH.julian("TAI"), ut1_minus_tai))
    expected = erfa.pom00(xp, yp, 0.0) @ erfa.rz(gmst, np.eye(3))
    R = frame_matrix("TEME", "ITRF", EPOCH)[:3, :3]
    np.testing.assert_allclose(R, expected, atol=0.1 * erfa.DAS2R, rtol=0)


def test_itrf_is_the_frame_of_the_gravity_field():
    times = np.array([[0.0, 1e5], [-3e7, 17.0]])
    matrices = frame_matrix("GCRF", "ITRF", EPOCH, times)
    np.testing.assert_allclose(matrices[..., :3, :3], rotation(EPOCH, times), atol=1e-15, rtol=0)


@given(frames, frames, st.floats(-1e9, 1e8))
def test_velocity_is_the_rate_of_position(source, target, t):
    M = frame_matrix(source, target, EPOCH + t, 20.0 * np.arange(-2, 3))
    rate = np.tensordot([1, -8, 0, 8, -1], M[:, :3, :3], 1) / 240
    np.testing.assert_allclose(M[2, 3:, :3], rate, atol=1e-14, rtol=0)


@given(frames, frames, frames, st.floats(-1e9, 1e8))
def test_changes_compose(a, b, c, t):
    loop = [frame_matrix(*pair, EPOCH, t) for pair in ((c, a), (b, c), (a, b))]
    np.testing.assert_allclose(np.linalg.multi_dot(loop), np.eye(6), atol=3e-15)


def test_batches_and_derivatives():
    times = np.array([0.0, 600.0, -50.0])
    M = frame_matrix("TEME", "ITRF", EPOCH, times)
    x, Q = change_frame(EPOCH, np.tile(X, (2, 1, 1)), "TEME", "ITRF", covariance=P, times=times)
    assert (x.shape, Q.shape) == ((2, 3, 6), (3, 6, 6))
    np.testing.assert_allclose(x[1], M @ X, rtol=1e-13)
    assert_covariance(Q[1], M[1] @ P @ M[1].T, 1e-13)

    def moved(x, scale):
        return change_frame(EPOCH, x, "TEME", "ITRF", covariance=scale * P)

    (by_state, _), (_, by_scale) = jax.jit(jax.jacfwd(moved, (0, 1)))(X, 2.0)
    np.testing.assert_allclose(by_state, M[0], atol=1e-15)
    assert_covariance(by_scale, np.asarray(Q[0]), 1e-13)
    assert frame_matrix("GCRF", "ITRF", EPOCH, []).shape == (0, 6, 6)


def test_only_itrf_needs_earth_orientation():
    future = Epoch.parse("2100-01-01")
    frame_matrix("TEME", "GCRF", future)
    with pytest.warns(GeqoeWarning) as caught:
        frame_matrix("TEME", "ITRF", future, [0.0, 1.0])
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("state", "options", "error"),
    [
        (X[:3], {}, GeqoeError),
        (X * np.nan, {}, StateError),
        ("here", {}, GeqoeError),
        (X, {"covariance": P * np.inf}, CovarianceError),
        (X, {"covariance": np.tril(P)}, CovarianceError),
        (np.tile(X, (2, 1)), {"times": [0, 1, 2]}, GeqoeError),
        (X, {"times": np.inf}, GeqoeError),
    ],
)
def test_bad_input(state, options, error):
    with pytest.raises(error):
        change_frame(EPOCH, state, "GCRF", "ITRF", **options)


def test_traced_times_are_refused_by_name():
    with pytest.raises(GeqoeError, match="concrete"):
        jax.jit(lambda t: change_frame(EPOCH, X, "GCRF", "ITRF", times=t))(0.0)


def test_local_axes():
    x = np.array([7000.0, 0, 0, 3, 4, 0])
    V, inward, W = np.array([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]])
    expected = {"qsw": np.eye(3), "TNW": [V, inward, W], "NTW": [-inward, V, W]}
    expected["VNC"] = [V, W, -inward]
    axes = jax.jit(lambda x: {name: local_axes(x, name) for name in expected})(x)
    for name, rows in expected.items():
        np.testing.assert_allclose(axes[name], rows, atol=1e-15)
    assert is_local("rsw_rotating") and not is_local("TEME")


def test_a_lead_on_a_circular_orbit_is_at_rest_in_rotating_axes():
    r, v = 7000.0, np.sqrt(MU / 7000.0)
    x, lead = np.array([0, r, 0, 0, 0, v]), np.array([0, 0, 1, 0, -v / r, 0])
    for frame, along, frozen in (
        ("RTN", 1, [0, 1, 0, -v / r, 0, 0]),
        ("TNW", 0, [1, 0, 0, 0, v / r, 0]),
    ):
        Q = covariance_to_local(x, np.outer(lead, lead), frame)
        np.testing.assert_allclose(Q, np.outer(frozen, frozen), atol=1e-15)
        Q = covariance_to_local(x, np.outer(lead, lead), frame + "_ROTATING")
        np.testing.assert_allclose(Q, np.diag(np.eye(6)[along]), atol=1e-15)


@pytest.mark.parametrize("rotating", [False, True])
def test_local_round_trip_in_a_batch(rotating):
    states = X[None] * np.array([[1.0], [1.1], [-0.9]])
    local = covariance_to_local(states, P, "TNW", rotating=rotating)
    for back in covariance_from_local(states, local, "TNW", rotating=rotating):
        assert_covariance(back, P, 1e-13)


def test_local_covariance_is_differentiable_in_the_state():
    def variance(x):
        return covariance_to_local(x, P)[1, 1]

    step = np.array([1.0, -2.0, 0.5, 1e-3, 2e-3, -1e-3]) * 1e-2
    expected = float(variance(X + step) - variance(X - step)) / 2
    assert np.asarray(jax.jit(jax.grad(variance))(X)) @ step == pytest.approx(expected, rel=1e-6)


def test_local_refusals():
    with pytest.raises(StateError, match="angular momentum"):
        covariance_to_local([7000, 0, 0, 1, 0, 0], P)
    with pytest.raises(GeqoeError, match="Unknown local frame"):
        covariance_to_local(X, P, "GCRF")
    with pytest.raises(GeqoeError, match="frozen"):
        covariance_to_local(X, P, "RSW_INERTIAL", rotating=True)
    with pytest.raises(GeqoeError, match="mu must be"):
        covariance_to_local(X, P, mu=-1.0)


@pytest.mark.parametrize(
    "elements",
    [
        [7000.0, 0.001, 0.9, 0.5, 0.7, 0.9],
        [7000.0, 0.001, 1.7, 2.0, 4.5, 6.0],  # As a state, this is nearly an orbit.
        [7000.0, 0.001, 51.6, 30.0, 40.0, 50.0],
        [26600.0, 0.74, 1.1, 0.0, 4.7, 0.0],
        [42164.0, 0.0, 0.0, 0.0, 0.0, 1.0],
        [7136.6, 0.001, -0.009, 4.87, 0.66, -0.32],
        [1.05e-3, 0.001, -0.009, 4.87, 0.66, -0.32],
    ],
)
def test_elements_given_as_a_state_get_a_warning(elements):
    for change in covariance_to_local, covariance_from_local:
        with pytest.warns(GeqoeWarning, match="looks like orbital elements"):
            change(elements, np.eye(6))


@pytest.mark.parametrize(
    "state",
    [
        [7000.0, 0, 0, 0, 4.5, 6.1],
        [7000.0, 0, 0, 0, 7.0, 0],
        [7000.0, 0, 0, 0, 12.0, 0],
        [7000.0, 0, 100.0, 0.5, 7.5, 0],
        [7000.0, 0.45, 0.61, -0.001, 4.5, 6.1],
        [42164.0, 0, 0, 0, 3.07, 0],
        [1.0, 0, 0, 0, 1.0, 0],
    ],
)
def test_states_near_the_x_axis_get_none(state):
    covariance_to_local(state, np.eye(6))
