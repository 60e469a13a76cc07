"""`geqoe conjunction`: the probability of a collision, from messages or from two orbit files."""

import argparse
import sys
from typing import Any

from geqoe_jax.cli import avoidance, noise, options
from geqoe_jax.cli.risk_report import describe, show
from geqoe_jax.errors import FileError, GeqoeError

_EXAMPLES = """examples:
  geqoe conjunction *.cdm --json
  geqoe conjunction alert.cdm --radius 12 --avoid 1e-6 --lead 12h 1h -o burn.opm --plot risk.png
  geqoe conjunction ours.opm --against debris.opm --duration 3d --radius 12"""

_OF_THE_START = ("--satellite", "--epoch", "--sigmas", "--rotating", "--no-covariance")
_OF_A_PAIR = ("duration", "within", "method", "against_satellite", "against_sigmas")
_SHARED_BY_BOTH = ("gravity", "degree", "order", "third_bodies", "tide", "relativity")


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    """Describe the subcommand."""
    parser = subparsers.add_parser(
        "conjunction",
        help="the probability of a collision, and the burn that lowers it",
        description="The curved and the 2D probability of a collision, for each conjunction data\n"
        "message, or for each close approach of the orbits in two files.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add, positive = parser.add_argument, options.positive_seconds
    add("files", nargs="+", metavar="FILE", help="CDMs; or with --against, one orbit file")
    text = "the sum of the two hard-body radii (the message's)"
    add("--radius", type=options.size, metavar="METRES", help=text)
    add("--json", action="store_true", help="print one object a line")
    text = "the set in which each object is Gaussian (aeqoe; with --against, geqoe)"
    add("--elements", metavar="SET", help=text)
    text = "count collisions this long before and after a message's TCA (this pass alone)"
    add("--window", type=positive, metavar="D", help=text)
    add("--plot", metavar="FILE", help="draw the encounter plane, and any choice of burn")

    add = parser.add_argument_group("two orbit files").add_argument
    add("--against", metavar="OTHER", help="the other object's orbit file")
    add("--duration", type=positive, metavar="D", help="how long to search, from the later start")
    add("--within", type=options.amount, metavar="KM", help="list approaches this near (50)")
    methods = ("linear", "unscented", "mixture")
    add("--method", choices=methods, metavar="M", help=f"{', '.join(methods)} (linear)")
    add("--against-satellite", metavar="NAME", help="as --satellite, for OTHER")
    add("--against-sigmas", nargs="+", metavar="S", help="as --sigmas, for OTHER")
    avoidance.add_options(parser)
    options.add_file_options(parser)
    noise.add_noise_options(parser)
    return parser


def run(args: argparse.Namespace) -> int:
    """Report on every file. The status is 2 if any was bad."""
    from geqoe_jax.elements.charts import chart

    if args.elements is not None:
        chart(args.elements)
    named = [*args.files, *[args.against] * (args.against is not None)]
    inputs = [file for name in named for file in options.input_files(name, args)]
    avoidance.check_options(args, inputs)
    return _messages(args, inputs) if args.against is None else _pair(args, inputs)


def _messages(args: argparse.Namespace, inputs: list[str]) -> int:
    from geqoe_jax.io.ccsds.cdm import finish, read_drafts

    idle = ["--" + name.replace("_", "-") for name in _OF_A_PAIR if getattr(args, name) is not None]
    idle += [flag for flag in options.given_file_options(args) if flag in _OF_THE_START]
    idle += ["Noise"] * bool(noise.read_sources(args))
    if idle:
        raise GeqoeError(f"{idle[0]} is for two orbit files. Add --against OTHER, or drop it.")
    needs_model = args.avoid is not None or args.elements not in (None, "aeqoe")
    if (given := options.given_file_options(args)) and not needs_model:
        raise GeqoeError(f"{given[0]} has no effect on a message without --avoid or --elements.")
    failures = 0

    def attempt(path: str, work: Any, *arguments: Any) -> Any:
        nonlocal failures
        try:
            return work(*arguments)
        except GeqoeError as error:
            where, failures = "" if isinstance(error, FileError) else f"{path}: ", failures + 1
            print(f"geqoe conjunction: error: {where}{error}", file=sys.stderr, flush=True)

    for path in args.files:
        drafts = attempt(path, read_drafts, path) or []
        if (args.plot or args.output) and max(len(drafts), len(args.files)) > 1:
            raise GeqoeError("--plot and -o each write one file. Give one message.")
        for draft in drafts:
            attempt(path, lambda draft: _message(finish(draft), args, needs_model, inputs), draft)
    return 2 if failures else 0


def _message(message: Any, args: argparse.Namespace, needs_model: bool, inputs: list[str]) -> None:
    from geqoe_jax.conjunction.avoidance.plan import plan_avoidance
    from geqoe_jax.conjunction.probability import collision_probability
    from geqoe_jax.io.records import InitialOrbit, Spacecraft

    conjunction = message.conjunction(args.radius and args.radius / 1e3)
    settings: dict[str, Any] = {"elements": args.elements or "aeqoe", "window": args.window}
    when = craft = plan = None
    if args.avoid is not None:
        when = avoidance.times(args, 0.0, message.created and message.created - message.tca)
    if needs_model:
        start = InitialOrbit(message.tca, message.states[0], None, Spacecraft(message.mass), (), ())
        case: Any = options.build_case(start, -1.0 if when is None else when[0], args)
        options.show_model(case)
        settings["model"], craft = case.model, case.start.spacecraft

    risk = collision_probability(conjunction, **settings)
    row = {"file": message.path, "objects": list(message.names)}
    row |= describe(message.path, message.tca, conjunction, float(risk.log_probability))
    row["radius_source"] = "--radius" if args.radius else message.radius_source
    row |= {"message_probability": message.probability, "message_method": message.method}
    try:
        if when is not None:
            plan = plan_avoidance(conjunction, args.avoid, when, **settings)
            row["avoidance"] = avoidance.describe(plan, message.tca)
    finally:  # The probability is worth having even if no burn was found.
        show(row, args.json)
    if plan is not None and args.output:
        start = InitialOrbit(message.tca + plan.time, plan.state, plan.covariance, craft, (), ())  # pyright: ignore[reportArgumentType]
        avoidance.write(args, plan, 0.0, start, (message.names[0], message.designators[0]), inputs)
    avoidance.draw(args, conjunction, plan, inputs)


def _pair(args: argparse.Namespace, inputs: list[str]) -> int:
    import numpy as np

    from geqoe_jax.scenarios.pair import Pair

    if len(args.files) != 1 or args.duration is None or args.radius is None:
        raise GeqoeError("--against needs one FILE, --duration and --radius.")
    if args.window is not None:
        raise GeqoeError("--window is for a message. With --against the whole --duration counts.")
    files, cases = _cases(args)
    within = 50.0 if args.within is None else args.within
    how = args.elements or "geqoe", args.method or "linear"
    pair = Pair(cases, args.duration, args.radius / 1e3, within, *how)
    second = pair.forecast(1)
    approaches = pair.screen(pair.forecast(0), second)

    epoch, logs = cases[0].model.epoch, np.asarray(approaches.risk.log_probability)
    slots, names = np.flatnonzero(approaches.ok), [file.object_name for file in files]
    if np.isnan(logs[slots]).any():
        raise GeqoeError("The probability of an approach could not be found: see the warning.")
    rows = [
        {"file": args.files[0], "objects": names, "radius_source": "--radius"}
        | describe(None, epoch, approaches[k], float(logs[k]))
        for k in slots
    ]
    worst, plan = int(np.nanargmax(logs)), None
    try:
        if args.avoid is not None:
            when = avoidance.times(args, float(approaches.times[worst]), 0.0)
            plan = pair.avoid(approaches, worst, second, args.avoid, when)
            rows[worst]["avoidance"] = avoidance.describe(plan, epoch)
    finally:
        for row in rows:
            show(row, args.json)
        if not args.json:
            print(f"Over the whole span: probability {np.exp(approaches.log_probability):.4g}")
    if plan is not None and args.output:
        identity = files[0].object_name, files[0].object_id
        avoidance.write(args, plan, plan.time, cases[0].start, identity, inputs)
    avoidance.draw(args, approaches[worst], plan, inputs)
    return 0


def _cases(args: argparse.Namespace) -> tuple[list[Any], Any]:
    """The two files and their cases. The start and the spacecraft options are FILE's alone."""
    own = {name: None for name, _ in args.file_options if name not in _SHARED_BY_BOTH}
    own |= {"satellite": args.against_satellite, "sigmas": args.against_sigmas}
    own |= {name: getattr(args, name) for name in ("rotating", "no_drag", "no_radiation")}
    settings = args, argparse.Namespace(**vars(args) | own)
    paths, sources = (args.files[0], args.against), noise.read_sources(args)
    files, starts = zip(*map(options.read_start, paths, settings), strict=True)
    if starts[1].spacecraft.drag_area and not args.no_drag:
        settings[1].atmosphere, settings[1].weather = args.atmosphere, args.weather
    end, cases = max(start.epoch for start in starts) + args.duration, []
    for path, start, chosen, flag in zip(
        paths, starts, settings, ("--", "--against-"), strict=True
    ):
        case = noise.with_noise(options.build_case(start, end - start.epoch, chosen), sources)
        if case.initial is None:
            cause = f"There is no covariance. Give {flag}sigmas: six in RTN, in km and km/s."
            raise FileError(path, None, cause)
        cases.append(case)
    for case in cases:
        options.show_model(case)
        noise.warn_if_missing(case)
    return list(files), tuple(cases)
