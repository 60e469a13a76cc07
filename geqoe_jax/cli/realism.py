"""`geqoe realism`: how long a linear covariance stays true."""

import argparse
import json
import math
from typing import Any

from geqoe_jax.errors import GeqoeError

_CASES = ("leo", "heo", "super-gto")

_EXAMPLES = """examples:
  geqoe realism leo --plot realism.png
  geqoe realism heo --thrust --seed 3 --json
  geqoe realism super-gto --step 6060 --revolutions 40"""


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
    add("case", metavar="{leo,heo,super-gto}", help="one of the paper's orbits")
    add("--thrust", action="store_true", help="add the paper's tangential low thrust")
    add("--samples", type=int, default=10_000, metavar="N", help="size of the cloud (10000)")
    add("--seed", type=int, default=0, metavar="S", help="seed of the cloud (0)")
    add(
        "--step",
        type=float,
        metavar="SECONDS",
        help="time between tests (64 steps of anomaly a turn)",
    )
    add("--revolutions", type=float, metavar="R", help="how far to go (until every set has failed)")
    add("--plot", metavar="FILE", help="draw the statistic against revolutions: .png, .svg or .pdf")
    add("--json", action="store_true", help="print JSON in place of the table")
    return parser


def run(args: argparse.Namespace) -> None:
    """Run the test, and print the horizons."""
    for name in ("step", "revolutions"):
        if (value := getattr(args, name)) is not None and not 0 < value < math.inf:
            raise GeqoeError(f"--{name} must be a positive number, but is {value}.")
    if not 0 <= args.seed < 2**63:
        raise GeqoeError(f"--seed must be from 0 to 2⁶³ - 1, but is {args.seed}.")

    import jax

    from geqoe_jax.cli.figure import check_figure, save_figure
    from geqoe_jax.scenarios import paper_case
    from geqoe_jax.uncertainty.realism import realism

    if args.plot:
        check_figure(args.plot, [])
    case = paper_case(args.case, args.thrust, revolutions=args.revolutions)
    report = realism(
        case.model,
        case.initial,
        case.times(args.step),
        key=jax.random.key(args.seed),
        samples=args.samples,
        stop_early=args.revolutions is None,
    )
    title = args.case + (", with thrust" if args.thrust else "")
    print(json.dumps(_as_json(report, args), indent=2) if args.json else f"{title}\n{report}")
    if args.plot:
        from geqoe_jax import plot

        save_figure(args.plot, [], lambda ax: plot.realism(report, ax=ax).set_title(title))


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
    }
