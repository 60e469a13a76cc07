"""`geqoe propagate`: an orbit file in, an ephemeris with covariance out."""

import argparse
import sys
from pathlib import Path
from typing import Any

from geqoe_jax import __version__
from geqoe_jax.cli import options
from geqoe_jax.errors import GeqoeError, warn

_SCALES = ("UTC", "TAI", "TT", "TDB", "GPS")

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
    text = "time between rows (60)"
    add("--step", type=options.positive_seconds, default=60.0, metavar="S", help=text)
    text = "an OEM, or with .opm the final state; XML with .xml (standard output)"
    add("-o", "--output", metavar="OUT", help=text)
    add("--frame", default="GCRF", metavar="F", help="GCRF, EME2000, TEME, TOD, MOD or ITRF (GCRF)")
    add("--covariance-frame", metavar="F", help="one of those, or RTN, TNW, ... (the same)")
    text = f"{', '.join(_SCALES)} (the file's)"
    add("--time-scale", type=str.upper, choices=_SCALES, metavar="SCALE", help=text)
    text = "relative error allowed in a step (1e-12)"
    add("--tolerance", type=options.tolerance, metavar="TOL", help=text)
    text = "skip the estimate of how long the covariance stays realistic"
    add("--no-horizon", action="store_true", help=text)
    options.add_file_options(parser)
    return parser


def run(args: argparse.Namespace) -> None:
    """Propagate, and write the ephemeris."""
    from geqoe_jax.earth.frames import canonical_frame
    from geqoe_jax.earth.local import is_local
    from geqoe_jax.io.ccsds.write import write_oem, write_opm
    from geqoe_jax.io.text import check_output
    from geqoe_jax.propagation.orbit import TOLERANCE
    from geqoe_jax.scenarios.ephemeris import ephemeris, grid
    from geqoe_jax.scenarios.files import later

    inputs = options.input_files(args.file, args)
    if args.output is not None and args.output != "-":
        check_output(args.output, inputs=inputs)
    target = sys.stdout if args.output in (None, "-") else args.output
    suffixes = Path((args.output or "").lower().removesuffix(".xml").removesuffix(".kvn")).suffix
    final_only = suffixes == ".opm"
    if is_local(args.frame):
        raise GeqoeError(
            f"{args.frame} can hold a covariance but no state. Use --covariance-frame."
        )
    canonical_frame(args.frame)
    if args.covariance_frame is not None and not is_local(args.covariance_frame):
        try:
            canonical_frame(args.covariance_frame)
        except GeqoeError as error:
            raise GeqoeError(f"{error} A covariance may also be in RTN, TNW, NTW or VNC.") from None
    times = grid(args.duration, max(abs(args.duration), 1.0) if final_only else args.step)

    file, start = options.read_start(args.file, args)
    if args.covariance_frame is not None and start.covariance is None:
        raise GeqoeError("--covariance-frame needs a covariance, and there is none. Give --sigmas.")
    case = options.build_case(start, args.duration, args)
    notes = ["There is no covariance at the start, so none is written."] * (case.initial is None)
    case = case._replace(notes=(*case.notes, *notes))
    options.show_model(case)

    tolerance = args.tolerance or TOLERANCE
    result = ephemeris(case, times, tolerance)
    epoch = start.epoch.to(args.time_scale or start.epoch.scale)
    end = float(result.times[-1])
    comments = [
        f"Made by geqoe-jax {__version__} from {Path(args.file).name}, at tolerance {tolerance:g}.",
        *str(case.model).replace("μ", "GM").splitlines(),
        *case.notes,
    ]
    if result.ended:
        height = float(case.model.radius) - 6378.137
        fate = "re-enters" if height > 1 else "hits the surface"
        fate = fate if args.duration > 0 else f"{fate}, going backwards,"
        comments.append(
            f"The orbit {fate} just past {epoch + end}, {end:.0f} s from the start. "
            "The ephemeris ends there, at this re-entry."
        )
        warn(comments[-1])

    if case.initial is not None and end != 0 and not args.no_horizon:
        comments.append(_report_horizon(case, end))

    common: dict[str, Any] = {
        "frame": args.frame,
        "covariance_frame": args.covariance_frame,
        "object_name": file.object_name[:200],
        "object_id": file.object_id[:200],
        "comments": comments,
        "inputs": inputs,
    }
    _, states, P, breaks, _ = result
    if final_only:
        craft, ahead = later(case.start, end)
        last = states[-1], None if P is None else P[-1]
        write_opm(target, epoch + end, *last, spacecraft=craft, manoeuvres=ahead, **common)
    else:
        write_oem(target, epoch, result.times, states, P, breaks=breaks, **common)
    if target is not sys.stdout:
        what = "the state at" if final_only else f"{len(states):,} states, to"
        print(f"Wrote {what} {epoch + end}: {args.output}", file=sys.stderr)


def _report_horizon(case: Any, end: float) -> str:
    """Say how far the linear covariance can be trusted, with a warning if that falls short."""
    from geqoe_jax.realism.horizon import estimate_horizon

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
