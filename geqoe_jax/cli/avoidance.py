"""The options of `geqoe conjunction` that plan a burn, and the files that it writes."""

import argparse
import math
import sys
from typing import Any

from geqoe_jax import __version__
from geqoe_jax.cli import options
from geqoe_jax.errors import GeqoeError, warn

_LEADS = (86400.0, 600.0)
_G0 = 9.80665e-3  # km/s²


def add_options(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add = parser.add_argument_group("avoidance, by the first object").add_argument
    text = "find the smallest burn that brings the probability below this, such as 1e-6"
    add("--avoid", type=options.size, metavar="LIMIT", help=text)
    text = "burn this long before the closest approach, or best between two such (1d 10m)"
    add("--lead", type=options.positive_seconds, nargs="+", metavar="D", help=text)
    add("-o", "--output", metavar="OUT", help="write the burn as an OPM; XML with .xml")
    text = "specific impulse: with the mass, it gives the OPM's propellant"
    add("--isp", type=options.size, metavar="SECONDS", help=text)


def check_options(args: argparse.Namespace, inputs: list[str]) -> None:
    """Refuse bad options and output paths before any long work."""
    from geqoe_jax.cli.figure import check_figure
    from geqoe_jax.io.text import check_output

    given = {"--lead": args.lead, "-o": args.output, "--isp": args.isp}
    if args.avoid is None and (idle := [flag for flag in given if given[flag] is not None]):
        raise GeqoeError(f"{idle[0]} has no effect without --avoid LIMIT.")
    if args.avoid is not None and args.avoid >= 1:
        raise GeqoeError(f"--avoid takes a probability, such as 1e-6, but is {args.avoid:g}.")
    if len(args.lead or ()) > 2:
        raise GeqoeError("--lead takes one duration, or two for a window.")
    if args.output is not None:
        check_output(args.output, inputs=inputs)
    if args.plot is not None:
        check_figure(args.plot, inputs)


def times(args: argparse.Namespace, closest: float, known: float | None) -> Any:
    """The earliest and latest time of the burn. By default, none before the risk was `known`."""
    import numpy as np

    leads = args.lead or _LEADS
    when = closest - np.array([max(leads), min(leads)])
    if args.lead is None and known is not None and known < when[1]:
        when[0] = max(when[0], known)
    if args.against is not None and when[0] < 0:
        raise GeqoeError(
            f"The riskiest approach is {closest:.0f} s after the start of FILE, and the burn "
            "cannot come before that start. Give a shorter --lead."
        )
    return when


def describe(plan: Any, epoch: Any) -> dict[str, Any]:
    """The figures of a burn."""
    return {
        "time": (epoch + plan.time).to("UTC").isoformat(),
        "delta_v_m_s": (1e3 * plan.delta_v).tolist(),
        "size_m_s": 1e3 * math.hypot(*plan.delta_v),
        "probability": plan.probability,
        "limit": plan.limit,
    }


def write(
    args: argparse.Namespace, plan: Any, delay: float, start: Any, names: tuple, inputs: list[str]
) -> None:
    """An OPM of the `start`, with its own manoeuvres, and the burn `delay` seconds after it."""
    from geqoe_jax.io.ccsds.write import write_opm
    from geqoe_jax.io.records import PlannedManoeuvre
    from geqoe_jax.scenarios.files import later

    size, mass = math.hypot(*plan.delta_v), later(start, delay)[0].mass
    if args.isp and not mass:
        warn("--isp has no effect without a mass. Give --mass.")
    spent = mass * math.expm1(-size / (_G0 * args.isp)) if args.isp and mass else 0.0
    burns = [PlannedManoeuvre(delay, tuple(plan.delta_v), "RTN", 0.0, spent)] * (size > 0)
    change = f"from {plan.probability_before:.4g} to {plan.probability:.4g}"
    write_opm(
        args.output,
        start.epoch,
        start.state,
        start.covariance,
        spacecraft=start.spacecraft,
        manoeuvres=sorted([*start.manoeuvres, *burns], key=lambda each: each.start),
        object_name=names[0][:200],
        object_id=names[1][:200],
        comments=[
            f"Planned by geqoe-jax {__version__}. The probability of a collision goes {change}."
        ],
        inputs=inputs,
    )
    print(f"Wrote the {'burn' if size else 'orbit'}: {args.output}", file=sys.stderr)


def draw(args: argparse.Namespace, conjunction: Any, plan: Any, inputs: list[str]) -> None:
    """The encounter plane and, beside it, any choice of burn."""
    if args.plot:
        from geqoe_jax import plot
        from geqoe_jax.cli.figure import save_figure

        panels = [lambda ax: plot.encounter(conjunction, ax)]
        panels += [lambda ax: plot.avoidance(plan, ax)] * (plan is not None)
        save_figure(args.plot, inputs, *panels)
