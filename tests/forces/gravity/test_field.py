import jax
import numpy as np
import pytest

from geqoe_jax.errors import GeqoeError
from geqoe_jax.forces.gravity.field import BUNDLED, GravityField, bundled_field
from geqoe_jax.io.icgem import read_icgem

C = np.tril(np.ones((3, 3)))


@pytest.mark.parametrize(
    ("name", "file"),
    [("GGM05C", "GGM05C.gfc"), ("EGM2008", "icgem/valid/brahe_EGM2008_120.gfc")],
)
def test_bundled_fields_equal_their_icgem_files(shared, name, file):
    field = bundled_field(name)
    other = read_icgem(shared / "data" / "gravity" / file, degree=field.degree)
    assert field.tide_system == other.tide_system
    for ours, theirs in zip(jax.tree.leaves(field), jax.tree.leaves(other), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-15)


def test_bundled_fields_differ_by_the_permanent_tide():
    ggm, egm = (bundled_field(name.lower()) for name in BUNDLED)
    assert (ggm.degree, ggm.order, egm.degree, egm.order) == (8, 8, 120, 120)
    difference = np.asarray(ggm.C) - np.asarray(egm.truncated(8).C)
    assert difference[2, 0] == pytest.approx(-4.2e-9, abs=2e-10)
    difference[2, 0] = 0
    assert np.abs(difference).max() < 2e-10
    np.testing.assert_allclose(ggm.S, egm.truncated(8).S, atol=2e-10, rtol=0)


def test_egm2008_follows_kaulas_rule():
    field, n = bundled_field("EGM2008"), np.arange(3, 121)
    power = (np.asarray(field.C) ** 2 + np.asarray(field.S) ** 2).sum(axis=1)[3:]
    ratio = np.sqrt(power / (2 * n + 1)) / (1e-5 / n**2)
    assert 0.3 < ratio.min() < ratio.max() < 2


def test_truncation():
    field = bundled_field("GGM05C")
    cut = field.truncated(np.int64(4), 2)
    np.testing.assert_array_equal(cut.S, np.asarray(field.S)[:5, :3])
    assert repr(cut) == "GravityField('GGM05C', degree=4, order=2, tide_system='zero_tide')"
    assert [cut.truncated(n).C.shape for n in (0, 1, 3)] == [(1, 1), (2, 2), (4, 3)]


@pytest.mark.parametrize("size", [(9,), (-1,), (2.5,), (True,), ("4",), (4, 5), (4, -1)])
def test_bad_truncation(size):
    with pytest.raises(GeqoeError, match=r"beyond the field GGM05C|must be a whole number"):
        bundled_field("GGM05C").truncated(*size)


def test_numbers_may_be_traced():
    def value(mu, c20):
        field = GravityField(mu, 1.0, [[1.0], [0.0], [c20], [7.0]], np.zeros((4, 1))).truncated(2)
        return field.mu * field.C.sum()

    assert jax.jit(jax.grad(value, (0, 1)))(3.0, 0.5) == (1.5, 3.0)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((-1.0, 1.0, C, C), "mu must be greater"),
        ((1.0, [1.0, 2.0], C, C), "radius must have shape"),
        ((1.0, 1.0, C * np.nan, C), "finite"),
        ((1.0, 1.0, C.T, C), r"C\[n, m\]"),
        ((1.0, 1.0, C[:2], C[:2]), "shape"),
        ((1.0, 1.0, C, C[:, :2]), "one shape"),
        ((1.0, 1.0, [[1.0], [0.0, 0.0]], C), "real numbers"),
        ((1.0, 1.0, C, C, "mine", "zero tide"), "Did you mean 'zero_tide'"),
    ],
)
def test_bad_fields(arguments, cause):
    with pytest.raises(GeqoeError, match=cause):
        GravityField(*arguments)


def test_unknown_name():
    with pytest.raises(GeqoeError, match="GGM05C, EGM2008"):
        bundled_field("JGM3")
