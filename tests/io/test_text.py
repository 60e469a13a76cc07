import gzip
import os

import pytest

from geqoe_jax.errors import FileError
from geqoe_jax.io import text
from geqoe_jax.io.text import parse_float, read_text, write_file


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_newlines(tmp_path, encoding, newline):
    (tmp_path / "f").write_bytes(f"A = café m²{newline}B = 2".encode(encoding))
    assert read_text(tmp_path / "f") == "A = café m²\nB = 2"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf \r\n", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        (gzip.compress(b"A = 1", mtime=0)[:-9], "gzip.*cut short"),
        ("A = 1".encode("utf-16")[:-1], "cut short"),
        (b"x" * 101, "limit"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, monkeypatch, content, cause):
    monkeypatch.setattr(text, "MAX_BYTES", 100)
    (tmp_path / "f").write_bytes(content)
    with pytest.raises(FileError, match=cause):
        read_text(tmp_path / "f")


def test_missing_file_and_directory(tmp_path):
    with pytest.raises(FileError, match="no such file"):
        read_text(tmp_path / "f")
    with pytest.raises(FileError, match="a directory"):
        read_text(tmp_path)


def test_numbers():
    tokens = ["1.5D+2", "-.5d0", "+3.", "−2e1"]
    assert [parse_float(token, "f", 1) for token in tokens] == [150, -0.5, 3, -20]
    for token, cause in [("1,5", "comma"), ("nan", "finite"), ("1e999", "large"), ("1_0", "not a")]:
        with pytest.raises(FileError, match=f"f, line 7: .*{cause}"):
            parse_float(token, "f", 7)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def pieces():
        yield "new"
        raise OSError(28, "No space left on device")

    (tmp_path / "f").write_text("old")
    with pytest.raises(FileError, match="no space left"):
        write_file(tmp_path / "f", pieces())
    assert os.listdir(tmp_path) == ["f"]
    assert (tmp_path / "f").read_text() == "old"


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_the_input_is_never_replaced(tmp_path, link):
    source, alias = tmp_path / "in", tmp_path / "alias"
    source.write_text("old")
    link(source, alias)
    for target in (source, alias):
        with pytest.raises(FileError, match="input file"):
            write_file(target, "new", inputs=[source])
    assert source.read_text() == "old"


def test_links_and_permissions_are_kept(tmp_path):
    target, alias = tmp_path / "f", tmp_path / "alias"
    target.write_text("old")
    target.chmod(0o640)
    alias.symlink_to(target)
    write_file(alias, "new")
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o640)
    with pytest.raises(FileError, match="no directory"):
        write_file(tmp_path / "nowhere" / "f", "new")
