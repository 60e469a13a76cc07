"""Conjunction data messages: every form gives the numbers that were written."""

import gzip
import json
import re
import warnings

import conjunctions as made
import numpy as np
import pytest

import geqoe_jax as gq

STATES, COVARIANCES = made.fast()
TEXT = made.message(STATES, COVARIANCES, frame="GCRF")


def keywords(text):
    for line in text.splitlines():
        if line.startswith("COMMENT"):
            yield "COMMENT", line[8:], None
        else:
            yield re.fullmatch(r"(\w+) = (.*?)(?: \[(.*)\])?", line).groups()


def as_xml(text):
    leaves = [
        f"<{key}{f' units={unit!r}' if unit else ''}>{value}</{key}>\n"
        for key, value, unit in list(keywords(text))[1:]
    ]
    body = "".join(leaves).replace("<OBJECT>", "</segment><segment><OBJECT>")
    return f'<?xml version="1.0"?>\n<cdm version="1.0"><body><segment>{body}</segment></body></cdm>'


def as_record(text):
    record, prefix = {"CDM_ID": "7"}, ""
    for key, value, unit in keywords(text):
        prefix = f"SAT{value[-1]}_" if key == "OBJECT" else prefix
        record |= {prefix + key: value, f"{prefix}{key}_UNIT": unit}
    return record


def read(tmp_path, content, **options):
    path = tmp_path / "message"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return gq.read_cdm(path, **options)


FORMS = {
    "kvn": TEXT,
    "windows": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "lower case": TEXT.replace("X_DOT", "x_dot").replace(" = ", "\t="),
    "packed": gzip.compress(TEXT.encode()),
    "metres": TEXT.replace("X = 7000.000000000000 [km]", "X = 7000000 [m]"),
    "version 2": TEXT.replace("VERS = 1.0", "VERS = 2.0\nCONJUNCTION_ID = 5"),
    "xml": as_xml(TEXT),
    "json": json.dumps(as_record(TEXT), indent=1),
    "json list": json.dumps([dict(sorted(as_record(TEXT).items()))]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_what_was_written(tmp_path, form):
    message = read(tmp_path, FORMS[form])
    np.testing.assert_allclose(message.states, STATES, atol=1e-11)
    np.testing.assert_allclose(message.covariances, COVARIANCES, rtol=1e-9, atol=1e-14)
    assert message.tca == gq.Epoch.parse(made.TCA) and message.names == ("SAT 1", "SAT 2")
    assert (message.radius, message.probability, message.method) == (0.02, 1.5e-3, "FOSTER-1992")


def test_earth_fixed_states_keep_the_inertial_axes_of_their_covariances(tmp_path):
    fixed = gq.change_frame(gq.Epoch.parse(made.TCA), STATES, "GCRF", "ITRF")
    message = read(tmp_path, made.message(STATES, COVARIANCES, frame="ITRF", stated=fixed))
    np.testing.assert_allclose(message.states, STATES, atol=1e-9)
    np.testing.assert_allclose(message.covariances, COVARIANCES, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(
    ("first", "second", "metres", "source"),
    [
        ("HBR = 3 [m]", "HBR = 400 [cm]", 7, "keyword HBR"),
        ("COMMENT Exclusion Volume Radius = 5.0 [m]",) * 2 + (10, "exclusion"),
        ("COMMENT EXCLUSION_VOLUME_RADIUS = 5 [m]\nCOMMENT Operator Hard Body Radius = 2 m",) * 2
        + (4, "operator"),
        ("COMMENT Operator Hard Body Radius = 0.00 [m]\nCOMMENT Exclusion Volume Radius=1",) * 2
        + (2, "exclusion"),
        ("", "COMMENT HBR: 1.5e1 meters", 15, "HBR comment"),
        ("HBR = 3 [m]", "", None, "for object 2"),
        ("", "", None, "for either object"),
    ],
)
def test_the_radius_is_found_and_never_guessed(tmp_path, first, second, metres, source):
    text = made.message(STATES, COVARIANCES, radius="")
    message = read(tmp_path, text.replace("SAT 1", f"A\n{first}").replace("SAT 2", f"B\n{second}"))
    assert source in message.radius_source and message.conjunction(0.05).radius == 0.05
    if metres is None:
        with pytest.raises(gq.FileError, match="Give the sum"):
            message.conjunction()
    else:
        assert message.conjunction().radius == pytest.approx(metres / 1e3)


def test_velocity_terms_may_be_left_out(tmp_path):
    message = read(tmp_path, re.sub(r"C[RTN]DOT_.*\n", "", TEXT))
    with pytest.warns(gq.GeqoeWarning, match=r"line \d+: .* no velocity terms"):
        found = message.conjunction().covariances
    np.testing.assert_allclose(found[:, :3, :3], COVARIANCES[:, :3, :3], atol=1e-14)


def test_several_messages_are_picked_by_index(tmp_path):
    other = TEXT.replace("SAT 2", "ROCKET")
    for content in TEXT + other, json.dumps([as_record(TEXT), as_record(other)]):
        assert read(tmp_path, content, index=1).names[1] == "ROCKET"
        with pytest.raises(gq.FileError, match="holds 2 messages"):
            read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "line", "words"),
    [
        (TEXT.replace(f"TCA = {made.TCA}\n", ""), 1, "TCA is missing"),
        (TEXT.replace("2024-03-01", "2024-02-30"), 5, "TCA"),
        (TEXT.replace("VERS = 1.0", "VERS = 3.0"), 1, "version"),
        (TEXT.replace("ORIGINATOR", "ORIGIN"), 3, "no place"),
        (TEXT.replace("GCRF", "MCI"), 12, "frame"),
        (TEXT.replace("7000.000000000000 [km]", "NaN [km]"), 13, "X has no value"),
        (TEXT.replace("7000.000000000000 [km]", "7000 [s]"), 13, "unit"),
        (TEXT.replace("SAT 1", "A\nORBIT_CENTER = MARS"), 12, "Only EARTH"),
        (TEXT.replace("HBR = 20", "HBR = -20"), 9, "negative"),
        (TEXT.replace("OBJECT2", "OBJECT1"), 69, "OBJECT1 and OBJECT1"),
        (TEXT[: TEXT.rindex("CNDOT_R ")], 40, "CNDOT_R is missing"),
        (TEXT[: TEXT.index("OBJECT = OBJECT2")], 39, "cut short"),
        (FORMS["xml"][:-20], 70, "not well formed"),
        ("<!DOCTYPE a>" + FORMS["xml"].partition("\n")[2], 1, "DOCTYPE"),
        (FORMS["json"][:40], 3, "broken"),
        (FORMS["json"].replace("7000.000000000000", "7,0"), 27, "comma"),
        ("CCSDS_OPM_VERS = 2.0", 1, "A CDM begins"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_a_fault_is_named_with_its_line(tmp_path, content, line, words):
    with pytest.raises(gq.FileError, match=words) as caught:
        read(tmp_path, content)
    assert caught.value.line == line


def test_states_that_contradict_the_miss_are_read_but_not_used(tmp_path):
    message = read(tmp_path, re.sub("MISS_DISTANCE = .*", "MISS_DISTANCE = 5000", TEXT))
    with pytest.raises(gq.FileError, match="line 6: MISS_DISTANCE is 5000 m"):
        message.conjunction()


def test_real_messages(shared):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = {path.name: gq.read_cdm(path) for path in shared.glob("data/cdm/valid/*")}
    assert len(found) > 20
    risk = gq.collision_probability(
        found["orekit_ION_SCV8_vs_STARLINK_1233.txt"].conjunction(), "2d"
    )
    assert risk.probability == pytest.approx(3.4965e-3, rel=1e-4)
    for path in shared.glob("data/cdm/malformed/*"):
        with pytest.raises(gq.FileError, match=r", line \d+: "):
            gq.read_cdm(path)
