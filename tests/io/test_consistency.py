"""Ephemerides that contradict themselves, and hard ones that do not."""

import functools
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import geqoe_jax as gq
from geqoe_jax.earth.frames import frame_matrix

MU = 398600.4415
NOON = gq.Epoch.parse("2021-03-02T12:00:00")
# Perigee and apogee in km from the centre, and the inclination.
ORBITS = {
    "low": (6700, 6750, 0.9),
    "polar": (7080, 7080, 1.71),
    "GPS": (26500, 26600, 0.96),
    "transfer": (6600, 42164, 0.1),
    "geostationary": (42160, 42168, 0.01),
}


def follow(state, start, end, thrust=0.0):
    """With J2 about a tilted axis, and a push that the check knows nothing of."""
    pole = np.array([0.002, 0.0, 1.0])

    def rates(_, x):
        r, z = np.linalg.norm(x[:3]), x[:3] @ pole
        J2 = 1.5 * 1.08e-3 * (6378 / r) ** 2 * ((1 - 5 * z * z / r**2) * x[:3] + 2 * z * pole)
        push = (thrust + 1e-9) * x[3:] / np.linalg.norm(x[3:])
        return np.concatenate([x[3:], -MU / r**3 * (x[:3] + J2) + push])

    options = {"rtol": 1e-10, "atol": 1e-10, "dense_output": True}
    return solve_ivp(rates, (start, end), state, "DOP853", **options).sol


@functools.cache
def orbit(name):
    low, high, i = ORBITS[name]
    speed = np.sqrt(2 * MU * high / (low * (low + high)))
    return follow([low, 0, 0, 0, speed * np.cos(i), speed * np.sin(i)], 0, 2e5)


def in_frame(frame, times, states):
    return np.einsum("tij,tj->ti", frame_matrix("GCRF", frame, NOON, times), states)


def oem(times, states, frame="GCRF", **options):
    """The states as they are, under the name of this frame."""
    gq.write_oem(stream := io.StringIO(), NOON, times, states, **options)
    return stream.getvalue().replace("GCRF", frame)


def sp3(times, states, label, velocities=True):
    lines = [
        f"#cV2021  3  2 12  0  0.00000000 {len(times):7} ORBIT {label:5} FIT  OUR",
        "%c L cc UTC",
    ]
    for time, state in zip(times.astype(int), states, strict=True):
        lines.append(f"*  2021  3  2 {12 + time // 3600:2} {time // 60 % 60:2} {time % 60:2}.0")
        for kind, vector in (("P", state[:3]), ("V", state[3:] * 1e4))[: 1 + velocities]:
            lines.append(f"{kind}L01" + "".join(f"{x:14.6f}" for x in vector))
    return "\n".join([*lines, "EOF"])


@pytest.mark.parametrize("name", ORBITS)
@pytest.mark.parametrize("frame", ["GCRF", "ITRF"])
def test_a_factor_of_units_is_mended(read, name, frame):
    cases = [(60, 12, 1e3), (1, 30, 0.1), (900, 2, 1e4), (3000, 20, 10), (60, 5, 86400)]
    for step, count, factor in cases:
        times = 500.0 + step * np.arange(count)
        states = in_frame(frame, times, orbit(name)(times).T)
        file = read(oem(times, states * np.repeat([1, factor], 3), frame))
        assert_allclose(file.segments[0].states, states, rtol=1e-14)
        assert [f"multiplied by {1 / factor:g} " in note for note in file.initial().notes] == [True]


def test_positions_in_metres_and_a_segment_of_one_state(read):
    times = 60.0 * np.arange(8)
    states = orbit("low")(times).T
    file = read(oem(times, states * np.repeat([1e3, 1], 3), breaks=[400]))
    assert_allclose(file.ephemeris()[2], states, rtol=1e-14)
    assert "The positions are in the wrong unit" in file.notes[0]


def one_row(row, columns, factor):
    def spoil(times, states):
        states[row, columns] *= factor
        return states

    return spoil


@pytest.mark.parametrize(
    "spoil",
    [
        lambda t, x: x * [1, 1, 1, 2, 2, 2],
        lambda t, x: x * [1, 1, 1, 1.05, 1.05, 1.05],
        lambda t, x: x * [1, 1, 1, -1, -1, -1],
        lambda t, x: x * [1, 1, 1, 0, 0, 0],
        lambda t, x: x[:, [0, 1, 2, 4, 3, 5]],
        lambda t, x: np.hstack([x[:, :3], np.roll(x[:, 3:], 1, axis=0)]),
        lambda t, x: np.hstack([x[:, :3], x[:, 3:] - np.cross([0, 0, 7.29e-5], x[:, :3])]),
        one_row(5, np.s_[3:], 0.1),
        one_row(0, np.s_[3:], 0.1),
        one_row(5, np.s_[:3], 1.5),
    ],
)
@pytest.mark.parametrize("step", [60, 600])
def test_any_other_gross_disagreement_gets_a_warning(read, spoil, step):
    times = step * np.arange(12.0)
    states = spoil(times, orbit("low")(times).T)
    with pytest.warns(gq.GeqoeWarning, match="velocities contradict the positions"):
        file = read(oem(times, states))
    assert_allclose(file.segments[0].states, states, rtol=1e-15)
    assert "contradict" in file.notes[0]


@settings(max_examples=150)
@given(
    name=st.sampled_from(list(ORBITS)),
    frame=st.sampled_from(["GCRF", "ITRF"]),
    start=st.floats(0, 5e4),
    steps=st.lists(st.floats(-2, 4.3), min_size=1, max_size=7),
    even=st.booleans(),
)
def test_coarse_uneven_and_rounded_rows_raise_no_alarm(read, name, frame, start, steps, even):
    times = start + np.cumsum([0, *10 ** np.array(steps[:1] * 7 if even else steps)])
    states = np.round(in_frame(frame, times, orbit(name)(times).T), 4)
    assert read(oem(times, states, frame)).notes == ()


@settings(max_examples=100)
@given(
    name=st.sampled_from(list(ORBITS)),
    step=st.sampled_from([1, 10, 60, 300, 1800]),
    count=st.sampled_from([2, 3, 5, 20]),
    when=st.floats(0.01, 0.9),
    direction=st.tuples(st.floats(0, 1), st.floats(-1, 1)),
    size=st.sampled_from([0.01, 0.3, 1.5]),
    finite=st.booleans(),
)
def test_manoeuvres_raise_no_alarm(read, name, step, count, when, direction, size, finite):
    times = step * np.arange(float(count))
    ignition = when * times[-1]
    state = orbit(name)(ignition)
    if finite:
        after = follow(state, ignition, times[-1], min(size / (times[-1] - ignition), 0.03))
    else:
        normal = np.cross(state[:3], state[3:])
        axes = [vector / np.linalg.norm(vector) for vector in (state[3:], normal)]
        after = follow(state + np.r_[0, 0, 0, size * np.dot(direction, axes)], ignition, times[-1])
    states = [orbit(name)(t) if t < ignition else after(t) for t in times]
    assert not [note for note in read(oem(times, states)).notes if "velocities" in note]


@pytest.mark.parametrize("name", ORBITS)
@pytest.mark.parametrize("velocities", [True, False])
def test_the_motion_tells_whether_an_unknown_frame_turns(read, name, velocities):
    times = 120.0 * np.arange(15)
    truth = orbit(name)(times).T
    file = read(sp3(times, in_frame("ITRF", times, truth), "UNDEF", velocities))
    assert_allclose(file.ephemeris()[2], truth, atol=1e-3)
    assert "'UNDEF' is unknown" in file.notes[-1]
    for label in "XYZ", "INERT", "":
        with pytest.warns(gq.GeqoeWarning, match=r"inertial frame.*taken as EME2000"):
            file = read(sp3(times, in_frame("EME2000", times, truth), label, velocities))
        assert_allclose(file.ephemeris()[2], truth, atol=1e-3)


@pytest.mark.parametrize(
    ("label", "frame"),
    [("EME2K", "EME2000"), ("EME00", "EME2000"), ("GCRF", "GCRF"), ("TEME", "TEME")]
    + [(label, "ITRF") for label in ("IGb14", "ITR20", "WGS84", "PZ-90", "BDCS")],
)
def test_the_labels_in_use(read, label, frame):
    times = np.zeros(1)  # One state, which can show nothing.
    truth = orbit("low")(times).T
    file = read(sp3(times, in_frame(frame, times, truth), label))
    assert_allclose(file.ephemeris()[2], truth, rtol=0, atol=2e-6)


def test_an_unknown_frame_with_a_wrong_unit_or_with_no_evidence(read):
    times = 60.0 * np.arange(9)
    truth = orbit("low")(times).T
    states = in_frame("ITRF", times, truth) * np.repeat([1, 0.1], 3)
    assert_allclose(read(sp3(times, states, "XYZ")).ephemeris()[2], truth, atol=2e-6)
    with pytest.warns(gq.GeqoeWarning, match=r"do not show.*taken as ITRF"):
        read(sp3(times[:1], states[:1], "XYZ"))
    assert "did not turn" in read(sp3(times, truth, "IGS14")).notes[0]


def test_real_orbits(shared):
    for path in [*shared.glob("data/orbits/*.sp3"), *shared.glob("data/orbits/*.oem")]:
        file = gq.read_orbit(path)
        assert ["by 10 " in note for note in file.notes] == [True] * path.name.startswith("grgja2")
        radius, speed = np.linalg.norm(file.initial().state.reshape(2, 3), axis=1)
        assert speed == pytest.approx(np.sqrt(MU / radius), rel=0.01)
