"""OMMs in their four forms, TLEs among other text, and whole catalogues."""

import datetime
import json
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sgp4 import omm as sgp4_omm
from sgp4.api import Satrec
from sgp4.exporter import export_tle

import geqoe_jax as gq
from geqoe_jax.earth.frames import frame_matrix

NOON = gq.Epoch.parse("2021-03-02T12:00:00")
FORMS = ["kvn", "xml", "json", "csv"]


def record_of(fields):
    sgp4_omm.initialize(record := Satrec(), fields)
    return record


@pytest.fixture
def catalogue(tmp_path):
    def catalogue(text, *arguments):
        (tmp_path / "catalogue").write_text(text, encoding="utf-8")
        return gq.read_catalogue(tmp_path / "catalogue", *arguments)

    return catalogue


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("space_track", [False, True])
def test_an_omm_is_its_tle(read, samples, form, space_track):
    file = read(samples.make_omm(form, [samples.elements], space_track))
    assert (file.format, file.object_name, file.object_id) == ("OMM", "PROBE", "2020-001A")
    for epoch in None, NOON + 5000:
        assert file.initial(epoch).epoch == (epoch or NOON)
        assert_array_equal(file.initial(epoch).state, read(samples.tle).initial(epoch).state)


@given(
    motion=st.sampled_from([1.0027, 2.0056]) | st.floats(1, 14),
    eccentricity=st.floats(0, 0.07),
    angles=st.tuples(st.floats(0, 179), *[st.floats(0, 359)] * 3),
    bstar=st.sampled_from([0, 1.2345e-4, -6.5e-5, 1e-9]),
    epoch=st.datetimes(datetime.datetime(2017, 1, 9), datetime.datetime(2050, 1, 1)),
    form=st.sampled_from([*FORMS, "tle"]),
)
def test_against_the_readers_of_the_sgp4_package(
    catalogue, samples, motion, eccentricity, angles, bstar, epoch, form
):
    keys = ["INCLINATION", "RA_OF_ASC_NODE", "ARG_OF_PERICENTER", "MEAN_ANOMALY"]
    fields = samples.elements | dict(
        zip(keys, (abs(round(angle, 4)) for angle in angles), strict=True)
    )
    fields |= {"MEAN_MOTION": motion, "ECCENTRICITY": eccentricity, "BSTAR": bstar}
    fields["EPOCH"] = epoch.isoformat(timespec="microseconds")
    record = record_of(fields)
    text = "\n".join(export_tle(record)) if form == "tle" else samples.make_omm(form, [fields])
    if form == "tle":
        record = Satrec.twoline2rv(*text.splitlines())
    found = catalogue(text, epoch + datetime.timedelta(days=2))
    assert found.ages[0] == pytest.approx(2 * 86400, abs=1e-3 if form == "tle" else 1e-9)
    _, r, v = record.sgp4_tsince(found.ages[0] / 60)
    teme = frame_matrix("GCRF", "TEME", found.epoch) @ found.states[0]
    assert_allclose(teme, [*r, *v], rtol=0, atol=1e-6)


def fleet(samples, count=5):
    return [
        samples.elements | {"OBJECT_NAME": f"SAT {k}", "NORAD_CAT_ID": 10**k, "MEAN_ANOMALY": k}
        for k in range(4, 4 + count)
    ]


@pytest.mark.parametrize("form", FORMS)
def test_a_catalogue_holds_what_each_object_gives_alone(read, catalogue, samples, form):
    text = samples.make_omm(form, fleet(samples), True)
    found = catalogue(text, "2021-03-03")
    assert (len(found), found.skipped, found.epoch) == (5, (), NOON + 43200)
    assert found.numbers.tolist() == [10**k for k in range(4, 9)]
    assert (found.names[1], found.designators[1]) == ("SAT 5", "2020-001A")
    for row, satellite in enumerate([10_000, "A0000", "sat 6", 10**7, "100000000"]):
        alone = read(text, satellite=satellite).initial(found.epoch)
        assert_allclose(found.states[row], alone.state, rtol=1e-13)
    with pytest.raises(gq.FileError, match="5 objects"):
        read(text)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("ECCENTRICITY", "1.2", "ECCENTRICITY is 1.2"),
        ("MEAN_MOTION", "", "MEAN_MOTION is missing"),
        ("MEAN_MOTION", "fast", "not a number"),
        ("MEAN_MOTION", "19.2", "SGP4 fails"),
        ("BSTAR", "0.9", "SGP4 fails"),
        ("EPOCH", "2021-02-30T00:00:00.1", "EPOCH"),
        ("EPOCH", "3/2/2021 12:00", "EPOCH"),
        ("EPOCH", "2011-03-02T12:00:00.0", "over a year"),
        ("EPHEMERIS_TYPE", "4", "Only SGP4"),
        ("MEAN_ELEMENT_THEORY", "DSST", "Only SGP4"),
        ("REF_FRAME", "EME2000", "not TEME"),
    ],
)
def test_a_bad_entry_stops_no_other(read, catalogue, samples, form, key, value, cause):
    objects = fleet(samples, 3)
    objects[1][key] = value
    text = samples.make_omm(form, objects, True)
    with pytest.warns(gq.GeqoeWarning, match="1 of 3 entries"):
        found = catalogue(text, NOON + 200 * 86400)
    assert found.numbers.tolist() == [10**4, 10**6]
    assert re.search(f"100000.*{cause}", found.skipped[0].cause)
    assert read(text, satellite="SAT 6").object_name == "SAT 6"


@pytest.mark.parametrize(
    ("form", "old", "new"),
    [
        ("kvn", "OBJECT_NAME = SAT 5", "OBJECT_NAME SAT 5"),
        ("xml", "SAT 5", "SAT & 5"),
        ("json", '"SAT 5"', '"SAT 5'),
        ("xml", '<omm xsi:type="a" version="2.0"><header/><body><segment><OBJECT_NAME>SAT 5', ""),
        ("json", '{"OBJECT_NAME": "SAT 5"', ""),
        ("csv", "SAT 5", '"SAT 5'),
        ("csv", "SAT 5", "SAT, 5"),
    ],
)
def test_broken_syntax_and_a_cut_spare_the_rest(catalogue, samples, form, old, new):
    text = samples.make_omm(form, fleet(samples, 4)).replace(old, new)
    text = text[: text.rindex("1.2345e-05") + 5]
    with pytest.warns(gq.GeqoeWarning, match="2 of 4 entries"):
        assert catalogue(text).names == ("SAT 4", "SAT 6")


def test_the_line_of_a_fault(read, samples):
    text = samples.make_omm("kvn", fleet(samples, 2)).replace("= 5\n", "= five\n")
    with pytest.raises(gq.FileError, match="MEAN_ANOMALY") as caught:
        read(text, satellite="SAT 5")
    assert "five" in text.splitlines()[caught.value.line - 1]


def test_tables_as_spreadsheets_save_them(read, samples):
    text = samples.make_omm("csv", [samples.elements])
    header, row = text.splitlines()
    european = text.replace(",", ";").replace(".", ",")
    forms = [
        "sep=;\n" + european,
        european.replace("2021-03-02T", "02.03.2021 "),
        text.replace(",", "\t").replace("2021-03-02T", "2021/3/2 "),
        f"Elements,,\n,,\n{header.lower().replace('_', ' ')},,\n{row},,\n,,,\nTotal,1\n",
        f",{header}\n0,{row.replace('99001', '99001.0')}",
        re.sub(r"[^,\n]+", r'"\g<0>"', text),
        text + text,
        f'CCSDS_OMM_VERS,{header}\n"3.0",{row}',
        text.replace("2021-03-02T", "2-Mar-2021 ") + "Total,,,15.2,0.001,51.6\n",
        json.dumps({"request_metadata": {"Total": 1}, "data": [samples.elements]}, indent=1),
    ]
    for form in forms:
        assert_array_equal(read(form).initial().state, read(text).initial().state)
    assert "whole seconds" in read(text, ".000000", "").initial().notes[1]
    for epoch in "2021-03-02 12:00", "44257.5", "00:00.0", "03/02/2021 12:00:00":
        with pytest.raises(gq.FileError, match=r"line 2.*column as text"):
            read(text, "2021-03-02T12:00:00.000000", epoch)


def test_units_a_spacecraft_and_a_covariance(read, samples):
    extras = samples.opm[samples.opm.index("MASS") : samples.opm.index("MAN_EPOCH")]
    text = samples.make_omm("kvn", [samples.elements]) + extras
    edits = "= 15.2", "= 228 [deg/h]", "e-05\n", "e-05 [1/ER]\n", "= 90.0", "= 0.25 [rev]"
    start = read(text, *edits).initial()
    assert_allclose(start.state, read(samples.tle).initial().state, rtol=1e-13)
    assert start.spacecraft == gq.Spacecraft(250, 2, 2.2, 3, 1.3)
    local = np.asarray(gq.covariance_to_local(start.state, start.covariance))
    assert_allclose(local[1, :3], [5e-5, 4e-4, 0], atol=1e-18)


def test_the_nearest_set_of_each_object_is_used(catalogue, samples):
    days = [samples.elements | {"EPOCH": f"2021-03-0{day}T12:00:00.0"} for day in (4, 1, 2)]
    text = samples.make_omm("json", days)
    assert catalogue(text).epoch == NOON
    assert catalogue(text, np.datetime64("2021-03-04")).ages.tolist() == [-43200]
    with pytest.raises(gq.FileError, match=r"over a year.*No other"):
        catalogue(text, "2031-01-01")
    with pytest.raises(gq.FileError, match="no TLE or OMM"):
        catalogue(samples.oem)


def test_a_long_decayed_object_does_not_come_back(catalogue, samples):
    text = samples.make_omm("csv", [samples.elements | {"BSTAR": 0.01, "MEAN_MOTION": 16.0}])
    outcomes = []
    for day in range(0, 360, 3):
        try:
            outcomes.append(np.linalg.norm(catalogue(text, NOON + day * 86400).states[0, :3]))
        except gq.FileError:
            continue
    assert 0 < max(outcomes) < 6700


BULLETIN = """\
Created: Tuesday
From: N0CALL
2 satellites were added this week, and 1 has decayed since the last bulletin.
DECODE 2-LINE ELSETS WITH THE FOLLOWING KEY:
1 AAAAAU 00  0  0 BBBBB.BBBBBBBB  .CCCCCCCC  00000-0  00000-0 0  DDDZ
2 AAAAA EEE.EEEE FFF.FFFF GGGGGGG HHH.HHHH III.IIII JJ.JJJJJJJJKKKKKZ
{}/EX
"""


def test_tles_among_other_text_and_without_checksums(read, samples):
    bare = re.sub(r"(?m)^([12] .{66}).$", r"\1", samples.tle)
    quoted = "".join(f"> {line}\n" for line in samples.tle.splitlines())
    page = f"<html><body><pre>\n{samples.tle}</pre></body></html>"
    for text in BULLETIN.format(samples.tle), "News\n" * 300 + bare, quoted, page:
        file = read(text)
        assert file.object_name == "PROBE"
        assert_array_equal(file.initial().state, read(samples.tle).initial().state)
    assert "no checksum" in read(bare).initial().notes[1]
    # A digit lost from the mean motion must not pass for a missing checksum.
    for revolutions in " 1000", "11000":
        text = samples.signed(samples.tle.replace("0 1000", "0" + revolutions))
        with pytest.raises(gq.FileError, match=r"line 3.*mean motion"):
            read(text, "15.20", "15.0")


def test_a_catalogue_of_tles(read, catalogue, samples):
    sets = [samples.tle.replace("99001", n) for n in ("A0123", "    5", "11111", "22222", "Z9999")]
    sets = [samples.signed(text) for text in sets]
    sets[2] = sets[2].replace("51.6", "51.7")
    sets[3] = sets[3].rpartition("2 22222")[0]
    text = BULLETIN.format("".join(sets))
    with pytest.warns(gq.GeqoeWarning, match=r"2 of 5 entries.*line 15.*11111.*checksum"):
        found = catalogue(text)
    assert found.numbers.tolist() == [100123, 5, 339999]
    for satellite in 100123, "100123", "a0123", 5, 339999:
        assert_allclose(
            read(text, satellite=satellite).initial().state, found.states[0], rtol=1e-13
        )


def test_the_states_are_ready_for_propagate_catalogue(catalogue, samples):
    text = samples.make_omm("json", fleet(samples, 2))
    found = catalogue(text)
    model = gq.Model(398600.4415, epoch=found.epoch)
    cloud = gq.propagate_catalogue(model, found.states, np.eye(6) * 1e-8, [60.0])
    assert_allclose(cloud.states[0], catalogue(text, found.epoch + 60).states, atol=0.05)
