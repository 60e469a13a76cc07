"""The options that add process noise to `geqoe propagate` and `geqoe realism`."""

import argparse
import math
from typing import Any

from geqoe_jax.cli import options
from geqoe_jax.errors import GeqoeError, warn

_OPTIONS = {
    "white": (("R", "T", "N"), "white acceleration: the root of its density, in m/s^1.5"),
    "markov": (("R", "T", "N", "TAU"), "Gauss-Markov acceleration in m/s², and its time constant"),
    "revolution": (("R", "T", "N", "TAU"), "the same, once a revolution"),
    "density": (("PERCENT", "TAU"), "a Gauss-Markov factor on the density, such as 15 1d"),
    "manoeuvre": (("PERCENT", "DEGREES"), "errors in each manoeuvre's size and pointing"),
}
_WITHOUT_NOISE = (
    "This orbit feels drag, and the covariance leaves out what is usually most of the error: that "
    "of the density and the forces. After a day the true error can be 100 times the sigma. Add "
    "noise, such as --density-noise 15 1d with drag, or learn it from fixes with geqoe fit."
)


def add_noise_options(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    group = parser.add_argument_group("process noise, as standard deviations; each may be repeated")
    for name, (words, text) in _OPTIONS.items():
        more: Any = {"nargs": len(words), "metavar": words, "action": "append", "default": []}
        group.add_argument(f"--{name}-noise", help=text, **more)


def read_sources(args: argparse.Namespace) -> list[Any]:
    """The sources that the options ask for."""
    from geqoe_jax.uncertainty.noise import sources

    makers = {
        "white": lambda *sigma: sources.WhiteNoise([x / 1e3 for x in sigma]),
        "markov": lambda *v: sources.MarkovNoise([x / 1e3 for x in v[:3]], v[3]),
        "revolution": lambda *v: sources.MarkovNoise(
            [x / 1e3 for x in v[:3]], v[3], per_revolution=True
        ),
        "density": lambda percent, tau: sources.FactorNoise(percent / 100, tau),
        "manoeuvre": lambda percent, tilt: sources.ManoeuvreNoise(
            percent / 100, math.radians(tilt)
        ),
    }
    found = []
    for name, (words, _) in _OPTIONS.items():
        readers = [options.positive_seconds if word == "TAU" else options.amount for word in words]
        for given in getattr(args, f"{name}_noise"):
            try:
                numbers = [read(text) for read, text in zip(readers, given, strict=True)]
            except (ValueError, argparse.ArgumentTypeError) as error:
                raise GeqoeError(f"--{name}-noise takes {' '.join(words)}: {error}") from None
            found.append(makers[name](*numbers))
    return found


def with_noise(case: Any, sources: list[Any]) -> Any:
    """The case with these sources, each in a note. If it has no covariance, it starts from zero."""
    import numpy as np

    from geqoe_jax.forces.atmosphere.drag import Drag
    from geqoe_jax.uncertainty.gaussian import Gaussian
    from geqoe_jax.uncertainty.noise.sources import FactorNoise

    if not sources:
        return case
    drag = any(isinstance(term, Drag) for term in case.model.forces)
    if not drag and any(isinstance(source, FactorNoise) for source in sources):
        raise GeqoeError("--density-noise needs drag: a mass, a drag area and a drag coefficient.")
    notes = [f"Noise: {source.describe()}." for source in sources]
    if (initial := case.initial) is None:
        initial = Gaussian(case.x0, np.zeros((6, 6)))
        notes.append("There is no covariance at the start, so it holds the noise alone.")
    return case._replace(initial=initial.with_noise(*sources), notes=(*case.notes, *notes))


def warn_if_missing(case: Any) -> list[str]:
    """Warn if a real orbit feels drag and its covariance has no noise. Returns what was said."""
    from geqoe_jax.scenarios.files import TOP_OF_ATMOSPHERE, size_of

    if case.initial is None or case.duration == 0 or varies_in_time(case):
        return []
    if size_of(case.start)[1] >= TOP_OF_ATMOSPHERE:
        return []
    warn(_WITHOUT_NOISE)
    return [_WITHOUT_NOISE]


def varies_in_time(case: Any) -> bool:
    """Whether the case has noise other than the errors of its manoeuvres."""
    return bool(case.initial.noise.bound(case.model).sources)
