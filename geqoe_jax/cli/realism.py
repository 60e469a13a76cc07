"""`geqoe realism`: how long a propagated covariance stays true."""

import argparse
import json
import math
import os
from typing import Any

from geqoe_jax.cli import noise, options
from geqoe_jax.errors import FileError, GeqoeError

_CASES = ("leo", "heo", "super-gto")
_METHODS = ("linear", "unscented", "second-order", "mixture")
_MEAN_REVOLUTIONS = 130  # Past the horizon of mean GEqOE in each of the paper's cases.
_FILE_SECONDS, _FILE_REVOLUTIONS = 3 * 86400.0, 10

_EXAMPLES = """examples:
  geqoe realism leo --plot realism.png
  geqoe realism heo --thrust --seed 3 --json
  geqoe realism super-gto --step 6060 --revolutions 40
  geqoe realism leo --elements geqoe mean-geqoe --step 1000
  geqoe realism leo --method mixture --revolutions 80
  geqoe realism orbit.opm --duration 7d --samples 2000"""


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    """Describe the subcommand."""
    parser = subparsers.add_parser(
        "realism",
        help="test a propagated covariance against a Monte Carlo cloud",
        description="Test how long a propagated covariance stays true to a Monte Carlo cloud.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("case", metavar="{leo,heo,super-gto,FILE}", help="one of the paper's orbits, or yours")
    add("--thrust", action="store_true", help="add the paper's tangential low thrust")
    add("--method", choices=_METHODS, default="linear", help="how to forecast (linear)")
    text = "the element sets to test (the paper's four if linear, or else geqoe)"
    add("--elements", nargs="+", metavar="SET", help=text)
    text = "where the forecast is centred (the cloud if linear, as in the paper)"
    add("--centre", choices=("cloud", "prediction"), help=text)
    add("--components", type=int, metavar="N", help="size of a mixture (enough for the span)")
    add("--samples", type=int, default=10_000, metavar="N", help="size of the cloud (10000)")
    add("--seed", type=int, default=0, metavar="S", help="seed of the cloud (0)")
    add(
        "--step",
        type=options.positive_seconds,
        metavar="SECONDS",
        help="time between tests (64 steps of anomaly a turn)",
    )
    length = parser.add_mutually_exclusive_group().add_argument
    text = "how far to go (until every set has failed; for a file, 3 days or 10 turns at most)"
    length("--revolutions", type=float, metavar="R", help=text)
    text = "for a file, the same in seconds, or 90m, 12h, 3d; negative goes back"
    length("--duration", type=options.seconds, metavar="D", help=text)
    text = "relative error allowed in a step of the cloud"
    add("--tolerance", type=options.tolerance, metavar="TOL", help=text)
    add("--plot", metavar="FILE", help="draw the statistic against revolutions: .png, .svg or .pdf")
    add("--json", action="store_true", help="print JSON in place of the table")
    options.add_file_options(parser)
    noise.add_noise_options(parser)
    return parser


def run(args: argparse.Namespace) -> None:
    """Run the test, and print the horizons."""
    if args.revolutions is not None and not 0 < args.revolutions < math.inf:
        raise GeqoeError(f"--revolutions must be a positive number, but is {args.revolutions}.")
    if args.duration == 0:
        raise GeqoeError("--duration is zero, so there is nothing to test.")
    if not 0 <= args.seed < 2**63:
        raise GeqoeError(f"--seed must be from 0 to 2⁶³ - 1, but is {args.seed}.")
    name = args.case.lower() if args.case.lower() in _CASES else None
    if name is None and not os.path.exists(args.case):
        cause = f"There is no such file, and the paper's cases are {', '.join(_CASES)}."
        raise FileError(args.case, None, cause)
    if name is None and args.thrust:
        raise GeqoeError("--thrust is for the paper's cases. A file gives its own manoeuvres.")
    for flag in options.given_file_options(args) + ["--duration"] * (args.duration is not None):
        if name is not None:
            raise GeqoeError(f"{flag} is for a file. The paper's cases are fixed.")

    import jax

    from geqoe_jax.cli.figure import check_figure, save_figure
    from geqoe_jax.propagation.cloud import TOLERANCE
    from geqoe_jax.realism.monte_carlo import MOST_SAMPLES, realism
    from geqoe_jax.scenarios import paper_case

    if not 2 <= args.samples <= MOST_SAMPLES:
        raise GeqoeError(f"--samples must be from 2 to {MOST_SAMPLES:,}, but is {args.samples:,}.")
    inputs = [] if name else options.input_files(args.case, args)
    if args.plot is not None:
        check_figure(args.plot, inputs)
    sources = noise.read_sources(args)
    if name is None:
        case, title = _from_file(args, sources)
    else:
        lasting = "mean-geqoe" in (args.elements or ()) and not args.thrust
        revolutions = args.revolutions or (_MEAN_REVOLUTIONS if lasting else None)
        case = noise.with_noise(paper_case(name, args.thrust, revolutions=revolutions), sources)
        title = name + (", with thrust" if args.thrust else "")
    assert case.initial is not None
    report = realism(
        case.model,
        case.initial,
        case.times(args.step),
        key=jax.random.key(args.seed),
        samples=args.samples,
        elements=args.elements,
        method=args.method,
        centre=args.centre,
        components=args.components,
        stop_early=args.revolutions is None and args.duration is None,
        tolerance=args.tolerance or TOLERANCE,
    )
    print(json.dumps(_as_json(report, args), indent=2) if args.json else f"{title}\n{report}")
    if args.plot:
        from geqoe_jax import plot

        def draw(ax: Any) -> None:
            plot.realism(report, ax=ax).set_title(title, parse_math=False)

        save_figure(args.plot, inputs, draw)


def _from_file(args: argparse.Namespace, sources: list[Any]) -> tuple[Any, str]:
    import numpy as np

    from geqoe_jax.io.ccsds.layout import plain
    from geqoe_jax.io.rounding import correlation
    from geqoe_jax.realism.grid import check_count
    from geqoe_jax.scenarios.files import size_of

    file, start = options.read_start(args.case, args)
    remedy = "Give --sigmas: six standard deviations in RTN, in km and km/s."
    if (P := start.covariance) is None:
        notes = [note for note in start.notes if "covariance" in note]
        cause = " ".join(["There is no covariance to test.", *notes, remedy])
        raise FileError(args.case, None, cause)
    if np.linalg.eigvalsh(correlation(P, np.sqrt(np.abs(np.diag(P)))))[0] < 1e-15:
        cause = f"The covariance is singular, so no cloud can be tested against it. {remedy}"
        raise FileError(args.case, None, cause)
    period = size_of(start)[0]
    duration = args.duration or max(_FILE_SECONDS, _FILE_REVOLUTIONS * period)
    duration = duration if args.revolutions is None else args.revolutions * period
    check_count(abs(duration) / (args.step or period / 64))
    case = noise.with_noise(options.build_case(start, duration, args), sources)
    options.show_model(case)
    noise.warn_if_missing(case)
    return case, plain(file.object_name or os.path.basename(args.case))


def _as_json(report: Any, args: argparse.Namespace) -> dict[str, Any]:
    def finite(values: dict[str, float]) -> dict[str, float | None]:
        return {name: value if math.isfinite(value) else None for name, value in values.items()}

    return {
        "revolutions": finite(report.revolutions),
        "seconds": finite(report.horizon),
        "tested_revolutions": float(abs(report.times).max()) / report.period,
        "period": report.period,
        "samples": report.samples,
        "failed_samples": int(report.failed.max()),
        "seed": args.seed,
        "method": report.method,
        "centre": report.centre,
    }
