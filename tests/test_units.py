"""A value with a unit gives what the plain number gives, at every public entry, or is refused."""

import datetime
import io
import re
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from astropy import constants
from astropy import units as u
from astropy.table import Column, MaskedColumn
from astropy.time import Time, TimeDelta
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import geqoe_jax as gq
from geqoe_jax.forces.model import as_times

MU = 398600.4415
EPOCH = gq.Epoch.parse("2024-03-01T12:00:00")
MODEL = gq.Model(MU, epoch=EPOCH)
X = np.array([7000.0, 0, 0, 0, 4.5, 6.1])
P = np.diag([1e-2] * 3 + [1e-8] * 3)
SI = [u.m] * 3 + [u.m / u.s] * 3
X_SI = [1e3 * value * unit for value, unit in zip(X, SI, strict=True)]
P_SI = [[1e6 * P[i, j] * SI[i] * SI[j] for j in range(6)] for i in range(6)]
MU_SI = MU * 1e9 * u.m**3 / u.s**2
KEY = jax.random.key(0)
FIELD = gq.bundled_field("GGM05C").truncated(2)


class Foreign(np.ndarray):
    """As the arrays of unyt and pint are: NumPy takes their numbers and drops the rest."""

    units = "furlong"


@pytest.mark.parametrize(
    "times",
    [
        np.array([0, 10], "m8[m]"),
        np.array([0, 600 * 10**9], "m8[ns]"),
        [0.0, datetime.timedelta(minutes=10)],
        (np.timedelta64(0, "D"), pd.Timedelta("10min")),
        np.array([datetime.timedelta(0), datetime.timedelta(minutes=10)]),
        pd.to_timedelta([0, 10], unit="min"),
        pd.Series(pd.to_timedelta([0, 10], unit="min")),
        pd.Series([0.0, 600.0], index=["unit", "units"]),
        [0, pd.offsets.Minute(10)],
        [0, 10] * u.min,
        [0 * u.h, 10 * u.min],
        Column([0, 10], unit="min"),
        Column([0, 600]),
        TimeDelta([0, 600], format="sec"),
        np.array(["2024-03-01T12:00", "2024-03-01T12:10"], "M8[m]"),
        pd.date_range("2024-03-01T13:00", periods=2, freq="10min", tz="Europe/Paris"),
        Time(["2024-03-01T12:00:37", "2024-03-01T12:10:37"], scale="tai"),
        [EPOCH, datetime.datetime(2024, 3, 1, 12, 10)],
    ],
    ids=lambda times: type(times).__name__,
)
def test_every_kind_of_time(times):
    assert_allclose(as_times(MODEL, times), [0, 600], rtol=1e-14)


@given(st.integers(-(10**5), 10**5), st.sampled_from(["W", "D", "h", "m", "s", "ms", "us", "25s"]))
def test_timedelta64_against_python(count, unit):
    duration = np.timedelta64(count, unit)
    assert as_times(MODEL, duration) == pytest.approx(duration.item().total_seconds(), abs=1e-12)


def written(writer, *arguments, **options):
    writer(stream := io.StringIO(), *arguments, **options)
    text = stream.getvalue().partition("ORIGINATOR")[2]
    return np.array(re.findall(r"\d+\.?\d*(?:e[+-]\d+)?", text), float).tolist()


def file_of(folder):
    gq.write_opm(folder / "f.opm", EPOCH, X)
    return gq.read_orbit(folder / "f.opm")


def near(t):
    return jax.numpy.array([4e5, t, 0.0])


def turn(t):
    c, s = jax.numpy.cos(1e-4 * t), jax.numpy.sin(1e-4 * t)
    return jax.numpy.array([[c, s, 0], [-s, c, 0], [0, 0, 1]])


def entries(v, folder):
    """A call of each public entry. v(plain, with a unit) picks which of the two it gets."""
    t, t0 = v(600.0, 10 * u.min), v(60.0, np.timedelta64(1, "m"))
    date = v(600.0, np.datetime64("2024-03-01T12:10"))
    epoch = v(EPOCH, pd.Timestamp("2024-03-01T12:00"))
    x, cov, mu, r = v(X, X_SI), v(P, P_SI), v(MU, MU_SI), v(X[:3], X[:3] * 1e3 * u.m)
    area, mass, km = v(0.03, 300 * u.cm**2), v(4.0, 4000 * u.g), v(6000.0, 6e6 * u.m)
    dv, push = v((0, 1e-3, 0), [0, 1, 0] * u.m / u.s), v(1e-6, 1 * u.mm / u.s**2)
    angle = v(np.pi / 4, 45 * u.deg)
    y = [v(1e-3, 0.06 * u.rad / u.min), 0.01, v(0.02, 2 * u.percent), angle, 0.1, 0.2]
    burn = gq.Burn(t0, t, [push, 0, 0], mass=mass, mass_flow=v(1e-3, 1 * u.g / u.s))
    impulse = gq.Impulse(t, dv, "RTN", propellant=mass)
    air = gq.ExponentialAtmosphere(v(1e-9, 1e-12 * u.g / u.cm**3), km, km)
    drag = gq.Drag(2.2, area, mass, air, rotation=turn, radius=km)
    light = gq.RadiationPressure(1.3, area, mass, sun=near, pressure=v(4e-6, 4 * u.uPa), radius=km)
    terms = [burn, drag, light, gq.TangentialThrust(push, (angle, 0)), gq.Relativity(mu)]
    terms.append(gq.ThirdBody(mu, near))
    harmonics = gq.SphericalHarmonics(gq.GravityField(mu, km, FIELD.C, FIELD.S), turn)
    planned = gq.PlannedManoeuvre(t, dv, "RTN", t0, -mass / 4)
    return {
        "terms": lambda: (terms, impulse, harmonics),
        "calls": lambda: [term(t, x) for term in terms] + [air(t, r, height=km)],
        "methods": lambda: (burn.spent(t), impulse.spent(t=t), impulse.kick(x)),
        "potential": lambda: (harmonics(t, r), harmonics.partials(t, r), harmonics.attitude(t)),
        "Model": lambda: gq.Model(mu, radius=km, span=(-t0, date), epoch=epoch),
        "Model.potential": lambda: gq.Model(MU, [harmonics], epoch=EPOCH).potential(date, r),
        "earth_model": lambda: gq.earth_model(epoch, date, degree=2, surface=km),
        "propagate": lambda: gq.propagate(MODEL, x, [date], t0=t0, solver=gq.RK4(), step=t0),
        "catalogue": lambda: gq.propagate_catalogue(MODEL, [x, x], cov, t, t0=date),
        "keplerian": lambda: gq.from_keplerian(mu, [km, 0.1, angle, angle, angle, angle]),
        "convert": lambda: (gq.to_geqoe(MODEL, date, x), gq.to_cartesian(MODEL, t, y)),
        "rates": lambda: gq.rates(MODEL, date, y),
        "Gaussian": lambda: gq.Gaussian(x, cov).draw(MODEL, KEY, 2, t0=date),
        "anomaly_grid": lambda: gq.anomaly_grid(MODEL, x, t),
        "change_frame": lambda: gq.change_frame(
            epoch, x, "GCRF", "ITRF", covariance=cov, times=date
        ),
        "local": lambda: gq.covariance_to_local(x, cov, rotating=True, mu=mu),
        "Epoch": lambda: (EPOCH.julian("TT", t), gq.Epoch.from_julian(2460000, v(0.5, 12 * u.h))),
        "write_oem": lambda: written(gq.write_oem, epoch, [t0, date], [x, x], [cov] * 2, breaks=t),
        "write_opm": lambda: written(
            gq.write_opm, epoch, x, cov, spacecraft=gq.Spacecraft(mass, area), manoeuvres=[planned]
        ),
        "initial": lambda: file_of(folder).initial(epoch, x).covariance,
        "file_case": lambda: gq.file_case(file_of(folder), date, degree=0).times(t0),
    }


@pytest.mark.parametrize("name", entries(lambda plain, _: plain, None))
def test_every_entry(name, tmp_path):
    expected = jax.tree.leaves(entries(lambda plain, _: plain, tmp_path)[name]())
    found = jax.tree.leaves(entries(lambda _, given: given, tmp_path)[name]())
    assert len(found) == len(expected) > 0
    for ours, plain in zip(found, expected, strict=True):
        if isinstance(plain, gq.Epoch):
            assert ours == plain
        else:
            assert not hasattr(ours, "unit")
            assert_allclose(ours, plain, rtol=1e-9, atol=1e-12 * np.abs(plain).max())


def test_a_quantity_may_stand_beside_a_traced_number():
    def size(speed):
        return gq.Impulse(1 * u.min, [speed, 1 * u.m / u.s, 0]).delta_v.sum()

    assert jax.value_and_grad(size)(1.0) == (1.001, 1)
    assert gq.Model(constants.GM_earth).mu == pytest.approx(398600.4)


class Venting(eqx.Module):
    size: float

    def __call__(self, t, x):
        return self.size * x[:3]


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (
            lambda: gq.propagate(MODEL, X, [10] * u.km),
            "times came as a Quantity in 'km'.*dimension",
        ),
        (lambda: gq.propagate(MODEL, X * u.km, [1]), "x0 came .* entries differ"),
        (lambda: gq.propagate(MODEL, X, [1], tolerance=1 * u.m), "tolerance .* takes no unit"),
        (lambda: gq.propagate(MODEL, X, np.ones(1).view(Foreign)), "Foreign in 'furlong'"),
        (lambda: gq.propagate(MODEL, X, [np.ones(()).view(Foreign)]), "Foreign in 'furlong'"),
        (lambda: gq.propagate(MODEL, X, np.array([1], "m8[M]")), "no fixed length"),
        (lambda: gq.propagate(MODEL, X, pd.to_timedelta([None])), "NaT"),
        (lambda: gq.propagate(MODEL, X, MaskedColumn([1], mask=[1], unit="s")), "masked"),
        (lambda: gq.propagate(gq.Model(MU), X, np.datetime64("2024")), "no epoch to count"),
        (lambda: jax.jit(lambda m: as_times(m, EPOCH))(MODEL), "no epoch to count"),
        (lambda: gq.Impulse(np.datetime64("2024"), X[3:]), "time came as a date"),
        (lambda: gq.Drag(2.2, 1.0, np.timedelta64(1, "s")), "mass came as a duration"),
        (lambda: gq.Spacecraft(mass=1 * u.m), "mass .* wrong dimension"),
        (lambda: gq.Model(MU, forces=[Venting(1 * u.m)]), "A number of Venting"),
        (lambda: gq.Gaussian(X, P).with_parameters(abs, sigma=1 * u.m), "sigma .* takes no unit"),
        (lambda: gq.Gaussian(X, P).sample(KEY, np.timedelta64(3, "ns")), "whole number"),
        (lambda: gq.paper_case("leo", revolutions=1 * u.h), "revolutions"),
    ],
)
def test_refusals(action, cause):
    with pytest.raises(gq.GeqoeError, match=cause):
        action()


def test_neither_pandas_nor_astropy_is_loaded():
    code = (
        "import sys, numpy as np, geqoe_jax as gq; gq.Impulse(np.timedelta64(1, 'm'), [0, 0, 0]); "
        "gq.Epoch.parse(np.datetime64('2024')); assert not {'pandas', 'astropy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
