"""The options that say how to start from a file, and in which model."""

import argparse
import math
import os
import re
import sys
from typing import Any

from geqoe_jax.errors import GeqoeError, StateError

_SECONDS = {"": 1.0, "s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SPACECRAFT = {
    "mass": ("KG", "mass at the start"),
    "drag_area": ("M2", "area for drag"),
    "drag_coefficient": ("CD", "drag coefficient"),
    "radiation_area": ("M2", "area for radiation pressure"),
    "radiation_coefficient": ("CR", "radiation coefficient"),
}


def seconds(text: str) -> float:
    """A signed duration: seconds, or a number and one of s, m, h and d."""
    number = text.strip().lower().rstrip("smhdin")
    try:
        value = float(number) * _SECONDS[text.strip().lower()[len(number) :]]
    except (ValueError, KeyError):
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(
            f"{text!r:.40} is no duration. Give seconds, or a number and a unit: 90m, 1.5h, 3d."
        )
    return value


def positive_seconds(text: str) -> float:
    """A duration greater than zero."""
    if (value := seconds(text)) <= 0:
        raise argparse.ArgumentTypeError(f"must be a positive duration, but is {text}.")
    return value


def tolerance(text: str) -> float:
    """A relative error for a step."""
    if not 1e-15 <= (value := float(text)) <= 1e-2:
        raise argparse.ArgumentTypeError(f"must be from 1e-15 to 0.01, but is {text}.")
    return value


def amount(text: str) -> float:
    """A finite number that is not negative."""
    if not 0 <= (value := float(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"must be finite and not negative, but is {text}.")
    return value


def size(text: str) -> float:
    """A finite number greater than zero."""
    if not 0 < (value := float(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"must be finite and greater than zero, but is {text}.")
    return value


def add_file_options(parser: argparse.ArgumentParser, fitting: bool = False) -> None:
    """Declare the options. Each is None unless it is given. A fit finds its own start."""
    # Otherwise argparse takes the -3d of `--duration -3d` for an option.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    declared = []

    def add(group: Any, flag: str, metavar: str | None, text: str, **more: Any) -> None:
        more |= {"metavar": metavar} if metavar else {"action": "store_true", "default": None}
        declared.append((group.add_argument(flag, help=text, **more).dest, flag))

    start = parser.add_argument_group("where to start in a file")
    add(start, "--satellite", "NAME", "which object, if the file has several")
    if not fitting:
        add(start, "--epoch", "DATE", "start here, in the file's time system (its first state)")
        text = "six RTN sigmas in km and km/s, in place of the file's covariance"
        add(start, "--sigmas", "S", text, nargs="+")
        add(
            start, "--rotating", None, "sigmas and a local covariance are in rotating axes (frozen)"
        )
        add(start, "--no-covariance", None, "neither use nor check the file's covariance")

    model = parser.add_argument_group("the model for a file")
    text = "GGM05C, EGM2008 or an ICGEM file (GGM05C; EGM2008 above degree 8)"
    add(model, "--gravity", "FIELD", text.partition("(")[0] + "(EGM2008)" if fitting else text)
    text = f"degree of the gravity field ({'70, or less above 1000 km' if fitting else 8})"
    add(model, "--degree", "N", text, type=int)
    add(model, "--order", "M", "its order (the degree)", type=int)
    add(model, "--third-bodies", "LIST", "with commas, or none (sun,moon)")
    add(model, "--tide", None, "add the solid Earth tide" + " (on)" * fitting)
    add(model, "--relativity", None, "add the Schwarzschild term")
    for name, (metavar, text) in _SPACECRAFT.items():
        add(model, "--" + name.replace("_", "-"), metavar, f"{text} (the file's)", type=amount)
    names = ("harris-priester", "exponential")
    text = f"{' or '.join(names)} ({names[0]})"
    add(model, "--atmosphere", "NAME", text, type=str.lower, choices=names)
    text = (
        "NRLMSISE-00, with the indices in a CelesTrak file, or a constant F10.7,Ap such as 150,15"
    )
    add(model, "--weather", "FILE", text)
    add(model, "--no-drag", None, "leave out the file's drag")
    add(model, "--no-radiation", None, "leave out the file's radiation pressure")
    add(model, "--no-manoeuvres", None, "leave out the file's manoeuvres")
    parser.set_defaults(file_options=declared)


def given_file_options(args: argparse.Namespace) -> list[str]:
    """The flags of those options that were given."""
    return [flag for name, flag in args.file_options if getattr(args, name) is not None]


def input_files(path: str, args: argparse.Namespace) -> list[str]:
    """The files that no output may replace."""
    return [name for name in (path, args.gravity, args.weather) if name and os.path.exists(name)]


def read_start(path: str, args: argparse.Namespace) -> tuple[Any, Any]:
    """The file, and the start in it that the options choose."""
    from geqoe_jax.io.orbit_file import read_orbit
    from geqoe_jax.scenarios.files import find_start, size_of

    sigmas = _sigmas(args.sigmas)
    file = read_orbit(path, satellite=args.satellite)
    wanted = not args.no_covariance
    start = find_start(file, args.epoch, sigmas, wanted, rotating=bool(args.rotating))
    try:
        size_of(start)
    except StateError as error:
        raise StateError(f"{path}: {error}") from None
    return file, start


def build_case(start: Any, duration: float, args: argparse.Namespace) -> Any:
    """The case that the options ask for. An option that would have no effect is refused."""
    from geqoe_jax.scenarios import file_case

    check_forces(args, start.spacecraft)
    chosen = {name: value for name, value in model_options(args).items() if value is not None}
    more = {"manoeuvres": not args.no_manoeuvres, "relativity": bool(args.relativity)}
    return file_case(start, duration, drag=not args.no_drag, **more, **chosen)


def model_options(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments that `file_case` and `fit_orbit` share. Those not given are None."""
    from geqoe_jax.io.records import Spacecraft

    bodies = ("sun,moon" if args.third_bodies is None else args.third_bodies).lower().split(",")
    return {
        "spacecraft": Spacecraft(**{name: getattr(args, name) for name in _SPACECRAFT}),
        "atmosphere": _atmosphere(args),
        "radiation": not args.no_radiation,
        "gravity": args.gravity,
        "degree": args.degree,
        "order": args.order,
        "third_bodies": [name for name in bodies if name.strip() not in ("", "none")],
        "tide": args.tide,
    }


def _atmosphere(args: argparse.Namespace) -> Any:
    from geqoe_jax.forces.atmosphere.density import ExponentialAtmosphere
    from geqoe_jax.forces.atmosphere.msis import NRLMSISE00
    from geqoe_jax.forces.atmosphere.weather import SpaceWeather
    from geqoe_jax.io.space_weather import read_space_weather

    if args.weather is None:
        return ExponentialAtmosphere() if args.atmosphere == "exponential" else None
    if args.atmosphere is not None:
        raise GeqoeError(
            "--weather selects NRLMSISE-00, and so contradicts --atmosphere. Drop one."
        )
    if constant := re.fullmatch(r"(\d+\.?\d*), ?(\d+\.?\d*)", args.weather, re.ASCII):
        return NRLMSISE00(SpaceWeather(*map(float, constant.groups())))
    return NRLMSISE00(read_space_weather(args.weather))


def show_model(case: Any) -> None:
    """Print the model and the notes to standard error."""
    from geqoe_jax.io.ccsds.layout import plain

    notes = [f"note: {plain(note)}" for note in case.notes]
    print(case.model, *notes, sep="\n", file=sys.stderr, flush=True)


def _sigmas(words: list[str] | None) -> list[float] | None:
    if words is None:
        return None
    try:
        values = [float(word) for word in " ".join(words).replace(",", " ").split()]
    except ValueError:
        values = []
    if len(values) != 6:
        raise GeqoeError(
            "--sigmas takes six numbers: radial, transverse and normal position in km, then "
            f"velocity in km/s. Got {' '.join(words)!r:.80}."
        )
    return values


def check_forces(args: argparse.Namespace, craft: Any = None) -> None:
    """Refuse options that contradict each other, or that the file's `craft` leaves idle."""
    if args.mass == 0:
        raise GeqoeError("--mass must be greater than zero.")
    for kind, more in (("drag", ["atmosphere", "weather"]), ("radiation", [])):
        own = [f"{kind}_area", f"{kind}_coefficient"]
        given = [name for name in own + more if getattr(args, name) is not None]
        missing = [
            n for n in ["mass", *own] if getattr(args, n) is None and not getattr(craft, n, True)
        ]
        if given and getattr(args, f"no_{kind}"):
            raise GeqoeError(
                f"{_flags(given[:1])} and --no-{kind} contradict each other. Drop one."
            )
        if given and missing:
            raise GeqoeError(
                f"{_flags(given[:1])} has no effect without {_flags(missing)}, for which the file "
                "has no value."
            )


def _flags(names: list[str]) -> str:
    return " and ".join("--" + name.replace("_", "-") for name in names)
