import astropy_iers_data
import erfa
import jax
import numpy as np
import pytest

from geqoe_jax.earth import eop
from geqoe_jax.earth.epoch import Epoch
from geqoe_jax.earth.orientation import rotation, rotation_table
from geqoe_jax.errors import GeqoeError, GeqoeWarning

pytestmark = pytest.mark.filterwarnings("error")

LEAP = Epoch.parse("2016-12-31T23:59:60")
TIMES = np.linspace(-1e5, 1e5, 401)
EARTH_RATE = 2 * np.pi * 1.00273781191135448 / 86400


@jax.jit
def sample(table, times):
    return jax.vmap(table)(times), jax.vmap(table.rate)(times)


def spin(table):
    """The angular velocity of ITRF in its own axes."""
    R, rate = map(np.asarray, sample(table, TIMES))
    return (rate @ R.mT)[:, [1, 2, 0], [2, 0, 1]]


def test_parameters_are_those_of_c04_as_astropy_reads_it():
    iers = pytest.importorskip("astropy.utils.iers")
    table = iers.IERS_B.read(astropy_iers_data.IERS_B_FILE)
    for row in [*table[::997], table[57753 - 37665], table[57754 - 37665], table[-1]]:
        mjd, ut1 = row["MJD"].value, row["UT1_UTC"].value
        angles = [row[key].to_value("rad") for key in ("PM_x", "PM_y", "dX_2000A", "dY_2000A")]
        epoch = Epoch.from_julian(2400000.5, mjd)
        ours = eop.parameters(epoch, np.zeros(()))
        np.testing.assert_allclose(ours[[0, 1, 3, 4]], angles, rtol=0, atol=1e-13)
        tai_minus_utc = epoch - Epoch.from_julian(2400000.5, mjd, "TAI")
        assert ours[2] + tai_minus_utc == pytest.approx(ut1, abs=1e-8)


def test_the_bulletins_take_over_from_c04_without_a_jump():
    last = Epoch.from_julian(2400000.5, eop._c04()[-1, 0])
    daily = eop.parameters(last, 86400.0 * np.arange(-3, 5))
    bends = np.abs(np.diff(daily, 2)).max(axis=1)
    assert bends[:2].max() < 2e-3 * erfa.DAS2R
    assert bends[2] < 1e-3


def test_table_matches_the_series_evaluated_directly():
    xp, yp, ut1_minus_tai, dX, dY = eop.parameters(LEAP, TIMES)
    tt = LEAP.julian("TT", TIMES)
    X, Y, _ = erfa.xys06a(*tt)
    ut1 = erfa.taiut1(*LEAP.julian("TAI", TIMES), ut1_minus_tai)
    expected = erfa.c2txy(*tt, *ut1, X + dX, Y + dY, xp, yp)
    R, _ = sample(rotation_table(LEAP, -1e5, 1e5), TIMES)
    np.testing.assert_allclose(R, expected, atol=1e-12, rtol=0)


def test_rotation_is_steady_across_a_leap_second():
    omega = spin(rotation_table(LEAP, -1e5, 1e5))
    np.testing.assert_allclose(omega[:, 2], EARTH_RATE, rtol=5e-8)
    assert np.abs(np.diff(omega[:, 2])).max() < 1e-10 * EARTH_RATE
    assert np.abs(omega[:, :2]).max() < 3e-6 * EARTH_RATE


@pytest.mark.parametrize("end", [0, 1])
def test_leaving_the_table_warns_once_and_makes_no_kink(end):
    outward = 1 if end else -1
    with pytest.warns(GeqoeWarning, match="Earth orientation") as caught:
        table = rotation_table(eop.coverage()[end] + outward * 43200.0, -1e5, 1e5)
    assert len(caught) == 1
    assert np.abs(np.diff(spin(table)[:, 2])).max() < 1e-9 * EARTH_RATE


def test_a_span_that_ends_with_the_table_does_not_warn():
    rotation_table(eop.coverage()[1], -1000.0, 0.0)


def test_far_future_is_a_rotation():
    R = rotation(Epoch.parse("2300-01-01"), np.zeros(()))
    np.testing.assert_allclose(R @ R.T, np.eye(3), atol=1e-15)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((LEAP, 1.0, 0.0), "before its start"),
        ((LEAP, 0.0, np.nan), "finite"),
        ((LEAP, 0.0, 1e10), "100 years"),
        (("2021-10-20", 0.0, 1.0), "Expected an Epoch"),
    ],
)
def test_bad_spans(arguments, cause):
    with pytest.raises(GeqoeError, match=cause):
        rotation_table(*arguments)
