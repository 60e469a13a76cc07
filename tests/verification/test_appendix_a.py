"""`geqoe verify`, and that its comparison can fail."""

import io
import re
import sys

import jax
import numpy as np
import pytest

import geqoe_jax as gq
from geqoe_jax.cli import main
from geqoe_jax.motion.analytic import explicit, forces, implicit
from geqoe_jax.verification import appendix_a as verify

TWELVE = {f"∂𝔣{i}/∂{name}" for i in (2, 3) for name in ("r", "u", "h", "U_t", "P_r", "P_f")}
PLANTED = {
    "𝔣/y": (explicit, "df_dy", (6, 6)),
    "𝔣/a": (explicit, "df_da", (6, 5)),
    "𝔣/b": (explicit, "df_db", (6, 5)),
    "a/y": (implicit, "da_dy", (5, 6)),
    "x/y": (implicit, "dx_dy", (6, 6)),
    "b/x": (implicit, "db_dx", (5, 6)),
    "U/r": (forces, "harmonics", (5, 3)),
    "P/x": (forces, "force", (3, 6)),
}


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    monkeypatch.setenv("GEQOE_NO_CACHE", "1")


@pytest.fixture(scope="module")
def leo():
    case = gq.paper_case("leo", revolutions=4)
    return case.model.with_forces(gq.TangentialThrust(case.thrust, (0.2, 0.1))), case.x0


def test_every_block_agrees_on_a_thousand_states(capsys):
    assert main(["verify"]) == 0
    out = capsys.readouterr().out
    errors = [float(found) for found in re.findall(r"(\S+)  ok$", out, re.MULTILINE)]
    assert len(errors) == len(verify.BLOCKS) and all(0 < error < 1e-10 for error in errors)
    assert "States: 1000" in out and "leo, heo, super-gto" in out


def test_as_printed_names_the_twelve_entries(capsys):
    assert main(["verify", "--as-printed", "--states", "30", "--seed", "5"]) == 1
    table, entries = capsys.readouterr().out.split("Wrong entries: 12")
    assert re.findall(r"(\S+) .*MISMATCH", table) == ["∂𝔣/∂a", "∂𝔣/∂b", "∂f/∂y"]
    assert set(re.findall(r"∂𝔣\d/\S+", entries)) == TWELVE


def test_an_output_that_is_not_unicode(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), "ascii"))
    assert main(["verify", "--as-printed", "--states", "1"]) == 1
    assert b"dF2/dP_f" in raw.getvalue()


@pytest.mark.parametrize("option", [["--states", "0"], ["--seed", "-1"]])
def test_bad_options(option, capsys):
    assert main(["verify", *option]) == 2
    assert option[0] in capsys.readouterr().err


def test_the_states_are_seeded_and_hold_the_awkward_ones(leo):
    def draw(seed):
        batches = verify.random_states(*leo, 333, np.random.default_rng(seed))
        return np.concatenate([y for _, y in batches])

    y = draw(0)
    e, tilt = np.hypot(y[:, 1], y[:, 2]), np.hypot(y[:, 4], y[:, 5])
    assert y.shape == (333, 6) and np.array_equal(y, draw(0)) and not np.array_equal(y, draw(1))
    for kind in (e == 0) & (tilt > 0), (e > 0) & (tilt == 0), e + tilt == 0, abs(e - 0.9) < 1e-15:
        assert kind.sum() >= 33


def test_a_sign_planted_in_any_entry_of_any_block_is_caught(leo, monkeypatch):
    model, x0 = leo
    t, y = next(verify.random_states(model, x0, 128, np.random.default_rng(0)))

    def signed(function, signs):
        def planted(*arguments):
            found = function(*arguments)
            if isinstance(found, forces.Force):
                return found._replace(P_x=found.P_x * signs)
            if isinstance(found, forces.Potential):
                U, U_r, U_t, U_rr, U_tr = found
                return forces.Potential(U, U_r * signs[0], U_t, U_rr * signs[1:4], U_tr * signs[4])
            return found * signs

        return planted

    @jax.jit
    def by_hand(model, t, y, signs):
        with monkeypatch.context() as patch:
            for key, (module, name, _) in PLANTED.items():
                patch.setattr(module, name, signed(getattr(module, name), signs[key]))
            return jax.vmap(lambda t, y: verify.hand_blocks(model, t, y))(t, y)

    ones = {key: np.ones(shape) for key, (_, _, shape) in PLANTED.items()}
    right, a, b = by_hand(model, t, y, ones)
    reference = verify._by_autodiff(model, t, y, a, b)

    def errors(blocks):
        return verify.disagreements(blocks, reference, y, a)

    assert max(block.max() for block in errors(right).values()) < verify.TOLERANCE
    for key in PLANTED:
        for index in map(tuple, np.argwhere(np.any(np.asarray(right[key]), axis=0))):
            signs = ones[key].copy()
            signs[index] = -1
            found = errors(by_hand(model, t, y, ones | {key: signs})[0])
            assert found[key][index] > 10 * verify.TOLERANCE, (key, index)
            assert found["f/y"].max() > verify.TOLERANCE, (key, index)

    broken = np.array(right["b/y"])
    broken[7, 0, 0] = np.nan
    assert list(verify.Block("b/y", errors(right | {"b/y": broken})["b/y"]).wrong) == ["∂U_t/∂ν"]
