"""Writing an ephemeris, and the options that say how: for `geqoe propagate` and `geqoe fit`."""

import argparse
import sys
from pathlib import Path
from typing import Any

from geqoe_jax.cli import options
from geqoe_jax.errors import GeqoeError, warn

_SCALES = ("UTC", "TAI", "TT", "TDB", "GPS")


def add_output_options(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add = parser.add_argument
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


def checked_times(args: argparse.Namespace) -> Any:
    """The times of the rows, from the start. Bad options are refused here, before long work."""
    from geqoe_jax.earth.frames import canonical_frame
    from geqoe_jax.earth.local import is_local
    from geqoe_jax.io.text import check_output
    from geqoe_jax.scenarios.ephemeris import grid

    if args.output is not None and args.output != "-":
        check_output(args.output, inputs=options.input_files(args.file, args))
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
    return grid(args.duration, max(abs(args.duration), 1.0) if _final_only(args) else args.step)


def report_end(args: argparse.Namespace, model: Any, result: Any) -> list[str]:
    """Warn if the orbit ends early. Returns what was said."""
    if not result.ended:
        return []
    end, elapsed = float(result.times[-1]), float(result.times[-1] - result.times[0])
    fate = "re-enters" if float(model.radius) - 6378.137 > 1 else "hits the surface"
    fate = fate if args.duration > 0 else f"{fate}, going backwards,"
    text = (
        f"The orbit {fate} just past {_epoch(args, model) + end}, {elapsed:.0f} s from the start. "
        "The ephemeris ends there, at this re-entry."
    )
    warn(text)
    return [text]


def write(
    args: argparse.Namespace, file: Any, model: Any, result: Any, comments: list[str], last: tuple
) -> None:
    """Write the rows, or the final one with the `last` spacecraft and manoeuvres."""
    from geqoe_jax.io.ccsds.write import write_oem, write_opm

    target = sys.stdout if args.output in (None, "-") else args.output
    common: dict[str, Any] = {
        "frame": args.frame,
        "covariance_frame": args.covariance_frame,
        "object_name": file.object_name[:200],
        "object_id": file.object_id[:200],
        "comments": comments,
        "inputs": options.input_files(args.file, args),
    }
    times, states, P, breaks, _ = result
    epoch, end = _epoch(args, model), float(times[-1])
    if _final_only(args):
        final = states[-1], None if P is None else P[-1]
        write_opm(target, epoch + end, *final, spacecraft=last[0], manoeuvres=last[1], **common)
    else:
        write_oem(target, epoch, times, states, P, breaks=breaks, **common)
    if target is not sys.stdout:
        what = "the state at" if _final_only(args) else f"{len(states):,} states, to"
        print(f"Wrote {what} {epoch + end}: {args.output}", file=sys.stderr)


def _final_only(args: argparse.Namespace) -> bool:
    name = (args.output or "").lower().removesuffix(".xml").removesuffix(".kvn")
    return Path(name).suffix == ".opm"


def _epoch(args: argparse.Namespace, model: Any) -> Any:
    return model.epoch.to(args.time_scale or model.epoch.scale)
