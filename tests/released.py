"""A description of the interface: `python tests/released.py > tests/released.json` at a release."""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
import re
from unittest import mock

import geqoe_jax as gq
from geqoe_jax.cli import main


def parameters(function):
    """Each parameter as "kind name=default"."""
    found = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in found if p.name != "self"]
    return [re.sub(r"<[^>]*>", "...", f"{p.kind.name} {p}") for p in bare]


def names():
    """The parameters of each function, constructor and method; None for any other attribute."""
    things = {name: getattr(gq, name) for name in gq.__all__ if name != "plot"}
    things |= {f"plot.{name}": getattr(gq.plot, name) for name in gq.plot.__all__}
    found = {}
    for name, thing in things.items():
        built = not isinstance(thing, type) or "Args:" in thing.__doc__
        found[name] = parameters(thing) if built else None
        for base in reversed(getattr(thing, "__mro__", ())):
            if base.__module__.startswith("geqoe_jax"):
                fields = dataclasses.fields(base) if dataclasses.is_dataclass(base) else ()
                for key in [*vars(base), *(field.name for field in fields)]:
                    member = getattr(thing, key, None)
                    if key[0] != "_":
                        found[f"{name}.{key}"] = (
                            parameters(member) if inspect.isroutine(member) else None
                        )
    return found


def flags():
    """For each flag of each subcommand: how many values it takes, and its default."""
    with (
        mock.patch.object(
            argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
        ) as parse,
        contextlib.suppress(SystemExit),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        main(["verify"])
    commands = next(
        a.choices for a in parse.call_args[0][0]._actions if isinstance(a.choices, dict)
    )
    return {
        f"{command} {flag}": f"{action.nargs} {action.default}"
        for command, parser in commands.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


if __name__ == "__main__":
    print(json.dumps({"names": names(), "flags": flags()}, indent=1, ensure_ascii=False))
