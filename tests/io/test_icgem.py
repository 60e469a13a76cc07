import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from geqoe_jax.earth.epoch import Epoch
from geqoe_jax.errors import FileError, GeqoeError, GeqoeWarning
from geqoe_jax.io.icgem import read_icgem

HEAD = """A made-up field, by Förster. Its
radius is given below.
product_type gravity_field
modelname TEST
earth_gravity_constant 0.3986D+15
radius 6.378e6
max_degree 2
tide_system tide_free
end_of_head ======
gfc 0 0 1.0d0 0.0
gfc 2 1 1.0E-09 2.0E-09
gfc 2 2 2.4E-06 -1.4E-06
"""
STATIC = HEAD + "gfc 2 0 -.48D-03 0.0 1e-12 0.0\n"
DRIFTING = (
    HEAD
    + """gfct 2 0 -4.8e-4 0 20000101
trnd 2 0 1e-9 0
acos 2 0 2e-8 0 1e-12 0 1.0
asin 2 0 3e-7 0 1e-12 0 0.5
"""
)
PIECEWISE = (
    "format icgem2.0\n"
    + HEAD
    + """gfct 2 0 1e-4 0 19900101.0000 20000101.1200
gfct 2 0 2e-4 0 20000101.1200 20040101.1200
trnd 2 0 1e-9 0 19900101.0000 20000101.1200
trnd 2 0 2e-9 0 20000101.1200 20040101.1200
acos 2 0 5e-8 0 20000101.1200 20040101.1200 1.0
"""
)
J2000 = Epoch.parse("2000-01-01T12:00", "TT")
YEAR = 365.25 * 86400


@pytest.fixture
def read(tmp_path):
    def read(text, *arguments, encoding="utf-8", **options):
        path = tmp_path / "field.gfc"
        path.write_bytes(text.encode(encoding))
        return read_icgem(path, *arguments, **options)

    return read


def c20(field):
    return np.asarray(field.C)[2, 0]


def test_static_field(read):
    field = read(STATIC)
    assert (field.name, field.tide_system) == ("TEST", "tide_free")
    assert (field.mu, field.radius) == (398600.0, 6378.0)
    np.testing.assert_array_equal(field.C, [[1, 0, 0], [0, 0, 0], [-4.8e-4, 1e-9, 2.4e-6]])
    np.testing.assert_array_equal(field.S, [[0, 0, 0], [0, 0, 0], [0, 2e-9, -1.4e-6]])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (STATIC, "utf-8-sig"),
        (STATIC.replace("\n", "\r\n"), "utf-16"),
        (STATIC.replace(" ", "\t"), "cp1252"),
        (STATIC.upper().replace("\n", "\n\n# note\n "), "utf-8"),
        (STATIC.rstrip(), "utf-8"),
    ],
)
def test_files_as_people_save_them(read, text, encoding):
    np.testing.assert_array_equal(read(text, encoding=encoding).C, read(STATIC).C)


def test_unnormalised(read):
    field = read("norm unnormalized\n" + STATIC)
    factors = np.sqrt([5, 5 / 3, 5 / 12])
    np.testing.assert_allclose(np.asarray(field.C)[2] * factors, [-4.8e-4, 1e-9, 2.4e-6])
    assert np.asarray(field.S)[2, 2] * factors[2] == pytest.approx(-1.4e-6)


def test_c00_moves_into_gm(read):
    field = read(STATIC.replace("1.0d0", "1.0001"))
    assert float(field.mu) == pytest.approx(398600 * 1.0001, rel=1e-15)
    assert float(field.mu) * c20(field) == pytest.approx(398600 * -4.8e-4, rel=1e-15)


@pytest.mark.parametrize("years", [-3.3, 0.0, 0.125, 21.7])
def test_drift_and_periodic_terms(read, years):
    phase = 2 * np.pi * years
    expected = -4.8e-4 + 1e-9 * years + 2e-8 * np.cos(phase) + 3e-7 * np.sin(2 * phase)
    assert c20(read(DRIFTING, J2000 + years * YEAR)) == pytest.approx(expected, abs=1e-16)


def test_each_interval_has_its_own_terms(read):
    assert c20(read(PIECEWISE, J2000 - 1)) == pytest.approx(1e-4 + 1e-8, abs=1e-15)
    assert c20(read(PIECEWISE, J2000)) == pytest.approx(2e-4 + 5e-8, abs=1e-17)
    assert c20(read(PIECEWISE, J2000 + YEAR / 2)) == pytest.approx(2e-4 + 1e-9 - 5e-8, abs=1e-17)


def test_terms_that_cannot_be_evaluated_give_a_warning(read):
    with pytest.warns(GeqoeWarning, match="nearest date"):
        late = read(PIECEWISE, J2000 + 20.5 * YEAR)
    assert c20(late) == pytest.approx(2e-4 + 8e-9 + 5e-8, abs=1e-16)
    with pytest.warns(GeqoeWarning, match="no epoch"):
        assert c20(read(DRIFTING)) == -4.8e-4


def test_degree(read):
    assert read(DRIFTING, degree=1).C.shape == (2, 2)
    with pytest.raises(FileError, match="ends at degree 2"):
        read(STATIC, degree=3)
    huge = STATIC.replace("max_degree 2", "max_degree 99999999")
    assert read(huge, degree=2).degree == 2
    with pytest.raises(FileError, match="limit of 2190"):
        read(huge)
    with pytest.raises(FileError, match=r"without degree 3, order 0.*degree 2 or less"):
        read(huge, degree=50)


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (HEAD, 12, "without degree 2, order 0"),
        (HEAD + "gfc 2 0 1e-03 1.4E-0", 13, "middle of a number"),
        (HEAD + "gfc 2 0 1e-3", 13, "cut short"),
        (HEAD + "gfc 2 0 0,001 0\n", 13, "decimal comma"),
        (HEAD + "gfc 2 0 nan 0\n", 13, "finite"),
        (HEAD + "trnd 2 0 0 0\n", 13, "no gfct"),
        (HEAD + "gfct 2 0 0 0 20001301\n", 13, "Expected a date"),
        (HEAD + "gfct 2 0 0 0 20000101 20010101\n", 13, "icgem1.0"),
        (STATIC + "gfc 2 2 0 0\n", 14, "twice"),
        (STATIC + "gfct 2 2 0 0 20000101\n", 14, "twice"),
        (STATIC + "gfc 1 2 0 0\n", 14, "order ≤ degree"),
        (STATIC + "gfc 3 0 0 0\n", 14, "order ≤ degree"),
        (STATIC + "trend 2 0 0 0\n", 14, "'trend'"),
        (DRIFTING + "dot 2 0 0 0\n", 17, "twice"),
        (DRIFTING + "asin 2 0 0 0 0\n", 17, "period"),
        (PIECEWISE + "gfct 2 0 0 0 20030101 20050101\n", 19, "same dates"),
        (PIECEWISE + "trnd 2 0 0 0 20030101 20050101\n", 19, "no gfct for some"),
        (PIECEWISE + "trnd 2 0 0 0 20030101 20020101\n", 19, "ends before"),
        (STATIC.replace("end_of_head", "#"), 10, "end_of_head"),
        (STATIC.replace("earth_gravity_constant", "GM"), 9, "earth_gravity_constant"),
        (STATIC.replace("6.378e6", "-1"), 6, "positive"),
        (STATIC.replace("tide_free", "low"), 8, "tide_system"),
        (STATIC.replace("gravity_field", "topography"), 3, "product_type"),
        (STATIC[:60], 3, "cut off"),
    ],
    ids=lambda value: value[-24:] if isinstance(value, str) else None,
)
def test_refusals(read, text, line, cause):
    with pytest.raises(FileError, match=cause) as error:
        read(text, J2000)
    assert error.value.line == line


NUMBERS = ["0", "1", "2", "-1", "1e308", "1e-320", "nan", "²", "9" * 5000]
OTHERS = ["00010101.0000", "99991231.9999", "gfc", "gfct", "asin", "dot", "end_of_head", "", "\n"]
WORDS = st.sampled_from([*NUMBERS, *OTHERS, "\nnorm unnormalized\n"]) | st.text(max_size=4)


@settings(max_examples=200)
@given(
    st.sampled_from([STATIC, DRIFTING, PIECEWISE]),
    st.lists(st.tuples(st.integers(0, 200), WORDS), min_size=1, max_size=3),
    st.integers(0, 40),
)
def test_mutated_files_are_read_or_refused(read, text, edits, cut):
    words = text.replace("\n", " \n ").split(" ")
    for place, word in edits:
        words[-place % len(words)] = word
    text = " ".join(words)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", GeqoeWarning)
        try:
            field = read(text[: len(text) - cut], J2000 + 1e7)
        except GeqoeError:
            return
    assert np.isfinite(field.C).all() and np.isfinite(field.S).all()


def test_real_files(shared):
    folder = shared / "data" / "gravity" / "icgem"
    epoch = Epoch.parse("2003-07-01")
    fields = {path.stem: read_icgem(path, epoch) for path in (folder / "valid").iterdir()}
    assert fields["brahe_GGM05S"].degree == 180
    assert np.asarray(fields["brahe_GGM05S"].S)[180, 180] == -1.209151140271e-09
    assert float(fields["orekit_jgm85f01.truncated"].mu) == pytest.approx(42828.376383, rel=1e-15)
    for name in ("orekit_EIGEN-6S4-v2-truncated", "orekit_eigen-6s-truncated"):
        assert c20(fields[name]) == pytest.approx(c20(fields["brahe_EGM2008_120"]), abs=3e-10)
    malformed = list((folder / "malformed").iterdir())
    assert malformed
    for path in malformed:
        with pytest.raises(FileError) as error:
            read_icgem(path, epoch)
        assert error.value.path == str(path) and error.value.line
