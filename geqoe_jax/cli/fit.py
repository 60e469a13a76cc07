"""`geqoe fit`: a file of fixes in, a prediction with a true covariance out."""

import argparse
import sys
from pathlib import Path
from typing import Any

from geqoe_jax import __version__
from geqoe_jax.cli import options, output
from geqoe_jax.errors import GeqoeError, warn

_EXAMPLES = """examples:
  geqoe fit fixes.oem --duration 3d -o prediction.oem
  geqoe fit orbit.sp3 --until 2019-01-01T00:00:00 --weather SW-All.csv --duration 1d -o out.oem"""


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    """Describe the subcommand."""
    parser = subparsers.add_parser(
        "fit",
        help="fit an orbit and its noise to fixes, and predict",
        description="Fit the orbit, drag, radiation pressure and noise to the positions in\n"
        "a file, and write a prediction from the last. What was found goes to standard error.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("file", metavar="FILE", help="an OEM, SP3 or Starlink file: a few days of fixes")
    text = "how far to predict: seconds, or 90m, 12h, 3d"
    add("--duration", type=options.seconds, required=True, metavar="D", help=text)
    add("--since", metavar="DATE", help="leave out earlier fixes; in the file's time system")
    add("--until", metavar="DATE", help="leave out later fixes")
    text = "use fixes at least this far apart; 0 uses all (240)"
    add("--spacing", type=options.seconds, metavar="S", help=text)
    add("--plot", metavar="FILE", help="draw the residuals: .png, .svg or .pdf")
    add("--no-horizon", action="store_true", help=argparse.SUPPRESS)  # as in `geqoe propagate`
    output.add_output_options(parser)
    options.add_file_options(parser, fitting=True)
    return parser


def run(args: argparse.Namespace) -> None:
    """Fit, say what was found, and write the prediction."""
    if args.duration < 0:
        raise GeqoeError("A fit predicts forwards. Give a --duration that is not negative.")

    from geqoe_jax.cli.figure import check_figure, save_figure
    from geqoe_jax.forces.gravity.relativity import Relativity
    from geqoe_jax.io.orbit_file import read_orbit
    from geqoe_jax.propagation.orbit import TOLERANCE
    from geqoe_jax.scenarios.fit import SPACING, fit_orbit
    from geqoe_jax.scenarios.prediction import findings, fitted_spacecraft, prediction

    times, inputs = output.checked_times(args), options.input_files(args.file, args)
    if args.plot is not None:
        check_figure(args.plot, inputs)
    options.check_forces(args)
    file = read_orbit(args.file, satellite=args.satellite)
    chosen = options.model_options(args)
    wants_drag = args.drag_area or args.drag_coefficient
    track = fit_orbit(
        file,
        args.duration,
        since=args.since,
        until=args.until,
        spacing=SPACING if args.spacing is None else args.spacing,
        drag=False if args.no_drag else True if wants_drag else None,
        forces=[Relativity()] if args.relativity else [],
        **{name: value for name, value in chosen.items() if value is not None},
    )
    lines = [*str(track.model).splitlines(), *file.notes, *findings(track)]
    print(*lines, sep="\n", file=sys.stderr, flush=True)
    if args.duration > (span := float(track.time)):
        warn(
            f"The prediction is longer than the {span / 3600:.3g} h of fixes, so its later "
            "covariances rest more on the usual noise than on this satellite's. Give more days."
        )

    result = prediction(track, times, args.tolerance or TOLERANCE)
    comments = [f"Fitted by geqoe-jax {__version__} to {Path(args.file).name}."]
    comments += [line.replace("μ", "GM").replace("±", "+-") for line in lines]
    comments += output.report_end(args, track.model, result)
    output.write(args, file, track.model, result, comments, (fitted_spacecraft(track), ()))
    if args.plot:
        from geqoe_jax import plot

        save_figure(args.plot, inputs, lambda ax: plot.residuals(track, ax=ax))
