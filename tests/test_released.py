"""Whatever a release offered still takes the same arguments and flags."""

import json
from pathlib import Path

import released

RELEASE = json.loads(Path(__file__).with_name("released.json").read_text(encoding="utf-8"))
# None means UTC for text, which is all that the release took.
RELEASE["names"]["Epoch.parse"][1] = "POSITIONAL_OR_KEYWORD scale=None"
# None means the released default for a Gaussian, which is all that the release took.
RELEASE["names"]["propagate_uncertainty"][3:5] = [
    f"POSITIONAL_OR_KEYWORD {name}=None" for name in ("elements", "method")
]


def accepts(new, old):
    """Whether every call that fits the `old` parameters means the same to the `new`."""
    positional = [p for p in old if p.startswith("POSITIONAL")]
    added = [p for p in new if p not in old]
    return (
        new[: len(positional)] == positional
        and set(old) <= set(new)
        and all("=" in p or p.startswith("VAR") for p in added)
    )


def test_a_break_would_be_found():
    def old(a, b=1, *, c=2): ...

    def fits(new):
        return accepts(released.parameters(new), released.parameters(old))

    assert fits(lambda a, b=1, d=0, *, e=0, c=2: 0)
    assert not fits(lambda a, d=0, b=1, *, c=2: 0)
    assert not fits(lambda a, b=1, *, c=3: 0)
    assert not fits(lambda a, b=1, *, c=2, e: 0)


def test_every_released_name_keeps_its_parameters():
    found = released.names()
    assert not set(RELEASE["names"]) - set(found)
    assert [k for k, old in RELEASE["names"].items() if old and not accepts(found[k], old)] == []


def test_every_released_flag_keeps_its_values_and_default():
    found = released.flags()
    assert {flag: found.get(flag) for flag in RELEASE["flags"]} == RELEASE["flags"]
