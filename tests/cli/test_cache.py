import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from geqoe_jax.backend import program_cache
from geqoe_jax.backend.compiled import compiled
from geqoe_jax.cli.cache import compilation_cache

TRACES = []


class Result(eqx.Module):
    value: jnp.ndarray
    name: str = eqx.field(static=True)


@compiled
def scaled(x, name):
    TRACES.append(name)
    return Result({"twice": 2 * jnp.linalg.qr(x)[1] ** 2, "thrice": 3 * x}[name], name)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("GEQOE_NO_CACHE")
    TRACES.clear()
    return tmp_path / "geqoe"


def run(name, size=2):
    with compilation_cache():
        return float(scaled(np.eye(size), name).value.sum())


def test_a_stored_program_is_not_traced_again_and_not_mistaken_for_another(folder):
    assert [run("twice"), run("twice"), run("thrice"), run("twice", 3)] == [4, 4, 6, 6]
    assert TRACES == ["twice", "thrice", "twice"]
    assert len(list(folder.iterdir())) == 3


def test_a_damaged_entry_is_compiled_again(folder):
    run("twice")
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:-9])
    assert [run("twice"), run("twice"), len(TRACES)] == [4, 4, 2]


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_a_folder_that_is_unusable_or_open_to_others_is_left_alone(folder):
    folder.write_text("a file in the way")
    assert run("thrice") == 6
    folder.unlink()
    folder.mkdir()
    folder.chmod(0o777)
    assert run("thrice") == 6
    assert list(folder.iterdir()) == []


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's folder")
def test_a_relative_cache_home_is_ignored(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    run("thrice")
    assert os.listdir(tmp_path) == ["home"]
    assert len(os.listdir(tmp_path / "home/.cache/geqoe")) == 1


def test_the_limit_covers_what_jax_itself_stores_for_an_accelerator(folder, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(program_cache, "_MOST_BYTES", 250)
    with compilation_cache():
        (folder / "autotune").mkdir()
        for time, name in enumerate(["jit_a-cache", "autotune/b", "jit_c-cache", "jit_d-cache"]):
            (folder / name).write_bytes(bytes(100))
            os.utime(folder / name, (time, time))
    assert {p.name for p in folder.rglob("*") if p.is_file()} == {"jit_c-cache", "jit_d-cache"}


@pytest.mark.parametrize(
    "args", [["--help"], ["--version"], ["realism", "-h"], ["propagate", "-h"]]
)
def test_help_answers_without_loading_jax(args):
    command = [sys.executable, "-X", "importtime", "-m", "geqoe_jax.cli", *args]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "geqoe" in result.stdout
    assert "argparse" in result.stderr
    assert " jax" not in result.stderr
