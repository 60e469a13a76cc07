import bz2
import gzip
import io
import lzma
import shutil
import subprocess
import tarfile
import tracemalloc
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from geqoe_jax.errors import FileError
from geqoe_jax.io.packed import unpack


def zipped(data, names=("orbit.txt",)):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def compressed(data, widest=16):
    """A .Z file, whose table is cleared soon after it is full."""
    out, group, width = bytearray([0x1F, 0x9D, 0x80 | widest]), [], 9
    table, idle = {}, 0

    def emit(code, flush=False, last=False):
        group.append(code)
        if flush or last or len(group) == 8:
            bits = sum(each << width * place for place, each in enumerate(group))
            out.extend(bits.to_bytes(-(-len(group) * width // 8) if last else width, "little"))
            group.clear()

    prefix = data[0]
    for byte in data[1:]:
        if (prefix, byte) in table:
            prefix = table[prefix, byte]
            continue
        widen = 257 + len(table) == 1 << width and width < widest
        emit(prefix, flush=widen)
        width += widen
        if 257 + len(table) < 1 << widest:
            table[prefix, byte] = 257 + len(table)
        elif (idle := idle + 1) == 99:
            emit(256, flush=True)
            table, idle, width = {}, 0, 9
        prefix = byte
    emit(prefix, last=True)
    return bytes(out)


PACKERS = {
    "gzip": lambda data: gzip.compress(data, mtime=0),
    "bzip2": lambda data: bz2.compress(data, 1),
    "xz": lambda data: lzma.compress(data, preset=0),
    "zip": zipped,
    "compress": compressed,
}


@pytest.mark.parametrize("program", PACKERS)
def test_a_packed_file_is_read_whatever_its_name(read, samples, program):
    for text in samples.sp3, samples.xml, samples.tle:
        file = read(PACKERS[program](text.encode("utf-16")))
        assert_array_equal(file.ephemeris()[2], read(text).ephemeris()[2])


@pytest.mark.parametrize("widest", [10, 12, 16])
def test_compress_through_every_width_and_a_cleared_table(widest):
    data = b"a" * 999 + bytes(np.random.default_rng(0).integers(48, 80, 220_000, np.uint8))
    packed = compressed(data, widest)
    assert unpack(packed, "f", 2**20)[0] == data
    if shutil.which("gzip"):  # Which reads the format too, and so vouches for `compressed`.
        assert subprocess.run(["gzip", "-dc"], input=packed, capture_output=True).stdout == data


@pytest.mark.parametrize("program", PACKERS)
def test_the_limit_is_on_the_content_and_is_met_before_memory(program):
    size = 2**21 if program == "compress" else 2**25
    bomb = PACKERS[program](bytes(size))
    tracemalloc.start()
    with pytest.raises(FileError, match="unpacks to more than the limit"):
        unpack(bomb, "f", size - 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size / 4


def test_archives():
    beside = ["orbits/", "orbits/a.sp3", "__MACOSX/orbits/._a.sp3", ".DS_Store"]
    assert unpack(zipped(gzip.compress(b"x"), beside), "f", 99) == (b"x", "orbits/a.sp3")
    with tarfile.open(fileobj=(tar := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a"))
    for data, cause in [
        (zipped(b"x", ["a", "b"]), "2 files: 'a' 'b'"),
        (zipped(b"x", []), "0 files"),
        (zipped(b"x", ["a", "xl/workbook.xml"]), "as CSV"),
        (tar.getvalue(), "tar archive"),
    ]:
        with pytest.raises(FileError, match=cause):
            unpack(data, "f", 2**20)


@pytest.mark.parametrize("program", PACKERS)
@settings(max_examples=150)
@given(place=st.integers(0, 10**6), byte=st.integers(0, 255), cut=st.booleans())
def test_damage_raises_only_a_file_error(samples, program, place, byte, cut):
    data = bytearray(PACKERS[program](samples.tle.encode()))
    data[place % len(data)] = byte
    try:
        unpack(bytes(data[: place % len(data)] if cut else data), "f", 2**20)
    except FileError as error:
        assert error.path == "f"
