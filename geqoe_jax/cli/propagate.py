"""`geqoe propagate`: an orbit file in, an ephemeris with covariance out."""

import argparse
import sys
from pathlib import Path
from typing import Any

from geqoe_jax import __version__
from geqoe_jax.cli import noise, options, output
from geqoe_jax.errors import GeqoeError, warn

_EXAMPLES = """examples:
  geqoe propagate orbit.opm --duration 3d -o out.oem
  geqoe propagate orbit.oem --duration -12h --step 5m --frame ITRF --covariance-frame RTN
  geqoe propagate iss.tle --duration 1d --sigmas 0.1 1 0.1 1e-3 1e-4 1e-4 -o tomorrow.opm"""


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    """Describe the subcommand."""
    parser = subparsers.add_parser(
        "propagate",
        help="propagate an orbit file and its covariance",
        description="Propagate the orbit in a file, with its covariance, manoeuvres, drag and\n"
        "radiation pressure, and write a CCSDS ephemeris. The model goes to standard error.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("file", metavar="FILE", help="an OPM, OEM, OMM, TLE, SP3 or Starlink file")
    text = "seconds, or 90m, 12h, 3d; negative goes back"
    add("--duration", type=options.seconds, required=True, metavar="D", help=text)
    output.add_output_options(parser)
    text = "skip the estimate of how long the covariance stays realistic"
    add("--no-horizon", action="store_true", help=text)
    options.add_file_options(parser)
    noise.add_noise_options(parser)
    return parser


def run(args: argparse.Namespace) -> None:
    """Propagate, and write the ephemeris."""
    from geqoe_jax.propagation.orbit import TOLERANCE
    from geqoe_jax.scenarios.ephemeris import ephemeris
    from geqoe_jax.scenarios.files import later

    times, sources = output.checked_times(args), noise.read_sources(args)
    file, start = options.read_start(args.file, args)
    if args.covariance_frame is not None and start.covariance is None and not sources:
        raise GeqoeError("--covariance-frame needs a covariance, and there is none. Give --sigmas.")
    case = noise.with_noise(options.build_case(start, args.duration, args), sources)
    notes = ["There is no covariance at the start, so none is written."] * (case.initial is None)
    case = case._replace(notes=(*case.notes, *notes))
    options.show_model(case)

    tolerance = args.tolerance or TOLERANCE
    result = ephemeris(case, times, tolerance)
    end = float(result.times[-1])
    comments = [
        f"Made by geqoe-jax {__version__} from {Path(args.file).name}, at tolerance {tolerance:g}.",
        *str(case.model).replace("μ", "GM").splitlines(),
        *case.notes,
        *output.report_end(args, case.model, result),
    ]
    if case.initial is not None and end != 0 and not args.no_horizon:
        comments.append(_report_horizon(case, end))
    comments += noise.warn_if_missing(case)
    output.write(args, file, case.model, result, comments, later(case.start, end))


def _report_horizon(case: Any, end: float) -> str:
    """Say how far the linear covariance can be trusted, with a warning if that falls short."""
    from geqoe_jax.realism.horizon import estimate_horizon

    if noise.varies_in_time(case):
        text = "With noise the horizon is not estimated. To test it, use geqoe realism."
        print(text, file=sys.stderr)
        return text

    def describe(seconds: float) -> str:
        if seconds >= abs(end):
            return "beyond the end"
        return f"{seconds / 3600:.3g} h ({seconds / case.period:.3g} revolutions)"

    bent, straight = (
        estimate_horizon(case.model, case.initial, end, name) for name in ("geqoe", "cartesian")
    )
    text = (
        f"Estimated horizon of the linear covariance: {describe(bent)} as a Gaussian in GEqOE, "
        f"and {describe(straight)} as a Cartesian ellipsoid."
    )
    print(text, file=sys.stderr)
    if bent < abs(end):
        warn(
            f"The ephemeris lasts {abs(end) / 3600:.3g} h and outlasts that horizon, so its later "
            "covariances are not realistic. Shorten --duration, or forecast with a mixture."
        )
    return text
