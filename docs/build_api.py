"""Write api.md from the docstrings: `python docs/build_api.py`. A test holds that it is current."""

import dataclasses
import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import geqoe_jax as gq

TITLES = {
    "scenarios": "The Earth and ready cases",
    "earth": "Time and frames",
    "forces": "Models and forces",
    "elements": "Elements",
    "motion": "Equations and partials",
    "solvers": "Solvers",
    "propagation": "Propagation",
    "verification": "Checking partials",
    "uncertainty": "Uncertainty",
    "realism": "Realism",
    "conjunction": "Collisions",
    "estimation": "Orbit determination",
    "io": "Files",
    "plot": "Plots",
    "backend": "Compiling and devices",
    "errors": "Errors",
}


def signature(thing: Any) -> str:
    """The parameters, without their annotations."""
    parameters = inspect.signature(thing).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return re.sub(r"<[^>]*>", "...", str(inspect.Signature(bare)))


def prose(thing: Any) -> str:
    """The docstring, with its Args, Raises and such as lists."""

    def as_list(match: re.Match) -> str:
        body = re.sub(r"\n +", " ", textwrap.dedent(match[2])).strip()
        items = re.sub(r"(?m)^([\w, ]+): ", r"- `\1`: ", body)
        return f"**{match[1]}**\n\n{items}\n"

    return re.sub(r"(?m)^(\w+):\n((?:    .*\n?)+)", as_list, inspect.getdoc(thing) or "").strip()


def members(cls: type) -> list[str]:
    """A line for each method and property that the package defines."""
    fields = {f.name for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    found = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("geqoe_jax"):
            found |= {k: v for k, v in vars(base).items() if k[0] != "_" and k not in fields}
    lines = []
    for name, member in found.items():
        value = member if isinstance(member, property) else getattr(cls, name, None)
        if (isinstance(value, property) or inspect.isroutine(value)) and inspect.getdoc(value):
            call = "" if isinstance(value, property) else signature(value)
            lines.append(f"- `.{name}{call}`: " + " ".join(prose(value).split("\n\n")[0].split()))
    return lines


def entry(name: str, thing: Any) -> str:
    built = not isinstance(thing, type) or "Args:" in (thing.__doc__ or "")
    parts = [f"### `{name}`", f"`gq.{name}{signature(thing)}`" if built else "", prose(thing)]
    if isinstance(thing, type):
        parts.append("\n".join(members(thing)))
    return "\n\n".join(filter(None, parts))


def page() -> str:
    things = {name: getattr(gq, name) for name in gq.__all__ if name != "plot"}
    things |= {f"plot.{name}": getattr(gq.plot, name) for name in gq.plot.__all__}
    parts = [
        "# API reference",
        "These are all the public names of `import geqoe_jax as gq`; the modules behind them are\n"
        "private. `docs/build_api.py` writes this page from the docstrings.",
    ]
    for layer, title in TITLES.items():
        parts.append(f"## {title}")
        parts += [entry(k, v) for k, v in things.items() if v.__module__.split(".")[1] == layer]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
