"""Files as people save them give the clean file's result, and broken ones only a GeqoeError."""

import contextlib
import io
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from geqoe_jax.earth.epoch import Epoch
from geqoe_jax.errors import GeqoeError, GeqoeWarning
from geqoe_jax.io.catalogue.read import read_catalogue
from geqoe_jax.io.ccsds.write import write_oem

KINDS = ["opm", "xml", "oem", "tle", "sp3", "starlink", "omm_kvn", "omm_xml", "omm_json", "omm_csv"]
SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "bare UTF-16": lambda text: text.encode("utf-16-be"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "tabs": lambda text: text if text.startswith("PROBE") else re.sub(" +", "\t", text),
    "lower case": str.lower,
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \n"),
    "margins": lambda text: text.replace("\n", " \t\n  "),
    "trailing Z": lambda text: re.sub(r"(T\d\d:[\d:.]+)", r"\1Z", text),
    "space for T": lambda text: re.sub(r"(\d)T(\d)", r"\1 \2", text),
    "day of year": lambda text: text.replace("-03-02T", "-061T"),
    "no last newline": str.rstrip,
}


@pytest.mark.parametrize("kind", KINDS)
def test_saved_forms(read, samples, kind):
    text = getattr(samples, kind)
    clean = read(text)
    expected = clean.initial()
    for name, save in SAVED.items():
        file = read(save(text))
        start = file.initial()
        assert start.epoch == expected.epoch, name
        assert (start.spacecraft, start.manoeuvres) == (expected.spacecraft, expected.manoeuvres)
        assert_array_equal(start.covariance, expected.covariance, name)
        assert_array_equal(file.ephemeris()[2], clean.ephemeris()[2], name)


JUNK = st.sampled_from(
    [
        *("", " ", "\n", "0", "9", "-", ".", ",", "=", "[", "]", "<", ">", "/", "&", "*", "\0"),
        *("é", "²", "٣", "nan", "1e308", "-1e-320", "1e14", "0e99999999999999999999", "9" * 5000),
        *("0000", "9999", "60", "[m]", "COMMENT", "META_START", "COVARIANCE_START", "EOF"),
        *("ITRF", "TEME", "RSW_ROTATING", "TDB", "MET", "MOON", "<data>", "</segment>"),
        *("{", "}", '"', ";", "null", "<omm>", "<!--", "24", "GLO", "XYZ"),
    ]
)
EDITS = st.tuples(st.sampled_from("cwwwndrsx"), st.integers(0, 10**6), st.integers(0, 10**6), JUNK)


def mutate(text, how, here, there, junk):
    """Change a character, word or number; drop, repeat or swap a line; or cut the file short."""
    if how == "x":
        return text[: here % (len(text) + 1)]
    pattern = {"c": r"(?s).", "w": r"[^\s<>]+", "n": r"\d+"}.get(how, r".*\n")
    spans = [match.span() for match in re.finditer(pattern, text)]
    if not spans:
        return text
    (a, b), (c, d) = spans[here % len(spans)], spans[there % len(spans)]
    return text[:a] + {"d": "", "r": 2 * text[a:b], "s": text[c:d]}.get(how, junk) + text[b:]


@pytest.mark.parametrize("kind", [*KINDS, "positions", "oem-xml"])
@settings(max_examples=120)
@given(edits=st.lists(EDITS, min_size=1, max_size=3))
def test_mutated_files_raise_only_geqoe_errors(read, samples, kind, edits):
    if kind == "oem-xml":
        stream, times = io.StringIO(), [0, 60, 120]
        arguments = times, samples.circular(times), [np.eye(6)] * 3
        write_oem(stream, Epoch.parse("2021-03-02T12:00"), *arguments, format="xml")
        text = stream.getvalue()
    else:
        text = samples.make_sp3(velocities=False) if kind == "positions" else getattr(samples, kind)
    for edit in edits:
        text = mutate(text, *edit)
    with warnings.catch_warnings(), contextlib.suppress(GeqoeError):
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", GeqoeWarning)
        file = read(samples.signed(text) if kind == "tle" else text)
        assert np.isfinite(file.ephemeris()[2]).all()
        for epoch in (None, "2021-03-02T12:00:30"):
            start = file.initial(epoch)
            assert np.isfinite(start.state).all()
            assert start.covariance is None or np.isfinite(start.covariance).all()


@pytest.mark.parametrize("form", ["kvn", "xml", "json", "csv", "tle"])
@settings(max_examples=120)
@given(edits=st.lists(EDITS, min_size=1, max_size=3))
def test_mutated_catalogues_raise_only_geqoe_errors(tmp_path, samples, form, edits):
    objects = [samples.elements | {"NORAD_CAT_ID": number} for number in (1, 2, 3)]
    text = samples.tle * 3 if form == "tle" else samples.make_omm(form, objects, True)
    for edit in edits:
        text = mutate(text, *edit)
    (tmp_path / "f").write_text(samples.signed(text), encoding="utf-8")
    with warnings.catch_warnings(), contextlib.suppress(GeqoeError):
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", GeqoeWarning)
        assert np.isfinite(read_catalogue(tmp_path / "f").states).all()
