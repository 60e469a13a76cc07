import astropy.units as u
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import geqoe_jax as gq

C = 299792.458
EPOCH = gq.Epoch.parse("2021-10-20T00:00:00", "UTC")
MODEL = gq.Model(398600.4415, epoch=EPOCH)
VACUUM = gq.Station(0.0, 0.0, refractivity=0)
M = gq.Measurements
# North-east of the station, on a circular orbit, whose motion has a closed form.
R = np.asarray(gq.change_frame(EPOCH, [20000.0, 9000.0, 9000.0, 0, 0, 0], "ITRF", "GCRF"))[:3]
RATE = np.sqrt(398600.4415 / np.linalg.norm(R) ** 3)
SIDE = np.cross([0.3, 0.5, 0.8], R)
SIDE *= np.linalg.norm(R) / np.linalg.norm(SIDE)
X = np.concatenate([R, RATE * SIDE])[None]


def satellite(t):
    return R * np.cos(RATE * t) + SIDE * np.sin(RATE * t)


def station(t):
    return np.asarray(gq.change_frame(EPOCH + t, [6378.137, 0, 0, 0, 0, 0], "ITRF", "GCRF"))[:3]


def legs(t):
    here = station(t)
    down = optimize.brentq(lambda d: np.linalg.norm(satellite(t - d / C) - here) - d, 0, 1e5)
    bounce = satellite(t - down / C)
    up = optimize.brentq(lambda d: np.linalg.norm(bounce - station(t - (down + d) / C)) - d, 0, 1e5)
    return np.array([down, (down + up) / 2]), bounce - here


def value(kind, site=VACUUM, **options):
    return np.asarray(kind(MODEL, site, [0.0], None, 1.0, **options).simulate(X).values)[0]


def test_ranges_and_their_rates_solve_the_light_time_equations():
    ranges = [value(M.range, two_way=way)[0] for way in (False, True)]
    np.testing.assert_allclose(ranges, legs(0.0)[0], rtol=0, atol=1e-7)
    rates = [value(M.range_rate, two_way=way)[0] for way in (False, True)]
    np.testing.assert_allclose(rates, (legs(0.5)[0] - legs(-0.5)[0]), rtol=0, atol=2e-7)


def test_angles_point_to_where_the_satellite_was():
    line = legs(0.0)[1]
    sky = np.arctan2(line[1], line[0]) % (2 * np.pi), np.arcsin(line[2] / np.linalg.norm(line))
    np.testing.assert_allclose(value(M.right_ascension_declination), sky, atol=1e-10)
    up, east, north = gq.change_frame(EPOCH, [*line, 0, 0, 0], "GCRF", "ITRF")[:3]
    horizon = np.arctan2(east, north), np.arctan2(up, np.hypot(east, north))
    np.testing.assert_allclose(value(M.azimuth_elevation), horizon, atol=1e-10)


def test_the_air_raises_and_delays_as_a_flat_layer_does():
    air, elevation = gq.Station(0.0, 0.0), value(M.azimuth_elevation)[1]
    raised = value(M.azimuth_elevation, air)[1] - elevation
    assert raised == pytest.approx(315e-6 / np.tan(elevation), rel=0.06)
    delay = (value(M.range, air) - value(M.range))[0]
    assert delay == pytest.approx(2.3e-3 / np.sin(elevation), rel=0.02)


def test_a_function_of_the_user_with_a_bias_and_an_angle():
    made = M(MODEL, lambda t, x: jnp.stack([t, x[0]]), [3.0], None, 0.1, angles=[0])
    np.testing.assert_allclose(made.with_bias([1.0, 2.0]).simulate(X).values, [[4.0, R[0] + 2]])
    miss = made.observable.miss(3.0, X[0], None, np.array([3.1 - 2 * np.pi, R[0] + 7]))
    np.testing.assert_allclose(miss, [0.1, 7.0])


def test_a_file_gives_fixes_on_their_own_axes(tmp_path):
    gq.write_oem(tmp_path / "a.oem", EPOCH + 60, [0.0, 0.001], np.repeat(X, 2, axis=0))
    made = M.from_file(MODEL, tmp_path / "a.oem", [1e-3] * 6, until=60.0)
    r = np.linalg.norm(R)
    np.testing.assert_allclose(made.values, [[r, 0, 0, 0, RATE * r, 0]], atol=1e-6)
    assert made.times == [60.0]


def test_units_are_converted():
    made = M.range(MODEL, gq.Station(45 * u.deg, 0.0, 100 * u.m), [1] * u.min, [7e6] * u.m, 5 * u.m)
    np.testing.assert_allclose(
        [made.times[0], made.values[0, 0], made.sigma[0, 0]], [60, 7e3, 5e-3]
    )


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: gq.Station(52.0, 6.0), "radians"),
        (lambda: gq.Station(0.9, 0.1, 670.0), "heights in km"),
        (lambda: M.range(MODEL, VACUUM, [], [], 1.0), "no measurements"),
        (lambda: M.range(MODEL, VACUUM, [0.0], [np.nan], 1.0), "NaN"),
        (lambda: M.range(MODEL, VACUUM, [0.0], [1.0], 0.0), "greater than 0"),
        (lambda: M.range(gq.Model(1.0), VACUUM, [0.0], [1.0], 1.0), "epoch"),
        (lambda: M.azimuth_elevation(MODEL, VACUUM, [0.0], [[211.0, 43.0]], 1.0), "radians"),
        (lambda: M.positions(MODEL, [0.0, 1.0], X[:, :3], 1.0), "shape"),
        (lambda: gq.batch_fit(MODEL, X[0], M.positions(MODEL, [0.0], None, 1.0)), "no values"),
    ],
)
def test_bad_measurements_are_named(make, cause):
    with pytest.raises(gq.GeqoeError, match=cause):
        make()
