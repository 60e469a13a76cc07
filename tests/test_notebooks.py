"""The notebooks run at a reduced size, and are stored with their figures and no local path."""

import json
import re
from pathlib import Path

import nbclient
import nbformat
import pytest
import quick

FOLDER = Path(__file__).parents[1] / "notebooks"
LOCAL = re.compile(r"(?<![\w/.:)])/[\w.-]+/|~/|\b[A-Z]:\\\\|site-packages|ipykernel_\d|file://")

# What the prose relies on. Each is run after the last cell.
CLAIMS = {
    "5_fixes_to_prediction": "assert 0.3 < ratio.max() < 3 and np.all(naive > ratio)",
    "1_why_geqoe": "assert report.revolutions['cartesian'] < 1 < 4 < report.revolutions['geqoe']",
    "2_gradients": (
        "assert history[-1] < 4 and np.abs(found - wanted).max() < 0.5\n"
        "assert best.success and shaped[-1] < 0.8 * coasting[-1]"
    ),
    "3_check_your_partials": (
        "assert wrong == {(i, j) for i in (0, 1) for j in (0, 1, 2, 5, 6, 7)}\n"
        "assert gq.check_jacobian(rates, mended, points[:2]).ok"
    ),
    "4_file_to_ephemeris": (
        "assert np.abs(states - forecast.mean).max() < 1e-8\n"
        "assert np.trace(forecast.covariance[-1]) > np.trace(as_given.covariance[-1])"
    ),
    "7_message_to_burn": (
        "assert abs(large[1] / hits - 1) < 0.15 and curved.probability > 10 * plain.probability\n"
        "assert 0.99e-7 < plan.probability <= 1e-7"
    ),
    "6_a_million_samples": (
        "assert cloud.ok.all() and cloud.states.shape == (1, counts[-1], 6)\n"
        "assert cloud.states.devices() == {device}"
    ),
}
each = pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def local_paths(notebook):
    text = re.sub(r'"image/png": "[^"]*"', "", json.dumps(notebook, ensure_ascii=False))
    return LOCAL.findall(text.replace("\\n", " "))


def complaints(notebook):
    return [x for x in outputs(notebook) if x.output_type == "error" or x.get("name") == "stderr"]


def test_all_are_there():
    assert {path.stem for path in FOLDER.glob("*.ipynb")} == set(CLAIMS)


@pytest.mark.parametrize("text", ["at\n/home/a/b.py:3", "C:\\Users\\a", "(/tmp/x)", "~/a"])
def test_a_local_path_would_be_found(text):
    assert local_paths({"metadata": {"note": text}})


@each
def test_it_is_stored_whole_and_clean(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert figures(notebook) and not complaints(notebook) and not local_paths(notebook)


@each
@pytest.mark.slow
def test_it_runs_and_shows_what_it_says(path, monkeypatch):
    for name, value in quick.environment().items():
        monkeypatch.setenv(name, value)
    for name in ("MPLBACKEND", "GEQOE_PICTURE"):
        monkeypatch.delenv(name, raising=False)
    notebook = nbformat.read(path, 4)
    stored = figures(notebook)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))
    nbclient.execute(notebook, cwd=str(FOLDER), timeout=None, startup_timeout=600)
    assert figures(notebook) == stored
    assert not [x for x in complaints(notebook) if "GeqoeWarning" in x.get("text", "")]
