"""The accelerator's path, measured on any device by counts, with no clock.

    python validation/accelerator.py [memory] [evaluations] [step]

memory       XLA's count of the buffers of a million samples. They are compiled, and never run.
evaluations  Force evaluations an orbit of a catalogue, on each path.
step         The kernels, the loops whose length depends on data, and the branches in one step.
"""

import re
import sys
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import geqoe_jax as gq

MU, DAY, MILLION = 398600.4415, 86400.0, 1_000_000
COVARIANCE = np.diag([1e-2] * 3 + [1e-8] * 3)
# The degree, the number of times, and whether it is a catalogue.
SIZES = (8, 1, False), (70, 1, False), (8, 100, False), (8, 1, True), (8, 10, True)
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}


def earth(degree: int) -> gq.Model:
    return gq.earth_model(gq.Epoch.parse("2021-10-20", "TDB"), DAY, "EGM2008", degree)


def shaped(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.float64)


def memory(sizes: tuple = SIZES) -> None:
    for degree, count, catalogue in sizes:
        times = np.linspace(DAY, 0, count, endpoint=False)

        def work(model: gq.Model, x: Any, P: Any, times: Any, full: bool = catalogue) -> gq.Cloud:
            if full:
                return gq.propagate_catalogue(model, x, P, times)
            return gq.propagate_cloud(model, x, times)

        with gq.device_options(path="accelerator"):
            lowered = jax.jit(work).lower(
                earth(degree), shaped(MILLION, 6), shaped(MILLION, 6, 6), times
            )
        found = lowered.compile(gq.compiler_options()).memory_analysis()
        print(
            f"A {'catalogue' if catalogue else 'cloud'} of a million, degree {degree}, {count} "
            f"times: {found.temp_size_in_bytes / 1e9:.2f} GB of working memory, besides input of "
            f"{found.argument_size_in_bytes / 1e9:.2f} and results of "
            f"{found.output_size_in_bytes / 1e9:.2f}"
        )


def catalogue(count: int) -> np.ndarray:
    """Sizes even in log a from LEO to GEO; a tenth as eccentric as a 400 km perigee allows."""
    rng = np.random.default_rng(0)
    a = np.exp(rng.uniform(np.log(6800), np.log(42164), count))
    most = 1 - 6778 / a
    e = rng.uniform(size=count) * np.where(
        rng.uniform(size=count) < 0.1, most, np.minimum(most, 0.02)
    )
    angles = rng.uniform(size=(4, count)) * np.array([1.75, *[2 * np.pi] * 3])[:, None]
    return np.array(gq.from_keplerian(MU, np.stack([a, e, *angles], axis=1)))


def counter(tally: list[int]) -> Callable:
    """A force of zero, which notes how many states it is evaluated at, padding and all."""

    def note(x: Any) -> np.ndarray:
        tally.append(x.size)
        return np.zeros(x.shape)

    @jax.custom_jvp
    def zero(x: Any) -> Any:
        return jax.pure_callback(note, shaped(), x, vmap_method="expand_dims")

    zero.defjvp(lambda x, _: (zero(*x), jnp.zeros(())))
    return lambda t, x: zero(x[0]) * jnp.ones(3)


def evaluations(count: int = 10_000) -> None:
    tally, states = [], catalogue(count)
    model = earth(8).with_forces(counter(tally))

    def run(states: Any) -> Any:
        return gq.propagate_catalogue(model, states, COVARIANCE, [DAY]).states

    def measure(path: str, function: Callable) -> tuple[float, np.ndarray]:
        tally.clear()
        with gq.device_options(path=path):
            positions = np.asarray(function(states))[0, :, :3]
        return sum(tally) / count, positions

    base, expected = measure("cpu", run)
    print(f"{count:,} orbits for a day, on the CPU's path: {base:.0f} evaluations an orbit")
    under_jit = jax.jit(run, compiler_options=gq.compiler_options())
    for label, function in ("", run), (", under jit", under_jit):
        each, positions = measure("accelerator", function)
        apart = 1e3 * np.linalg.norm(positions - expected, axis=1).max()
        print(
            f"  on the accelerator's{label}: {each:.0f}, or {each / base:.2f} times as many, "
            f"and at most {apart:.2g} m apart"
        )


def count_step(text: str) -> Counter:
    """What the largest loop of unknown length holds, in the text of a compiled program."""
    bodies = dict(re.findall(r"(?ms)^(?:ENTRY )?%?([\w.-]+) [^\n]*\{\n(.*?)^\}", text))

    def within(line: str) -> Counter:
        called = re.findall(r"(?:body|condition|to_apply|_computation)=%?([\w.-]+)", line)
        for names in re.findall(r"branch_computations=\{(.*?)\}", line):
            called += re.findall(r"[\w.-]+", names)
        return sum((one(x) for name in called for x in bodies[name].splitlines()), Counter())

    def one(line: str) -> Counter:
        operation = re.search(r" ([a-z][a-z-]*)\(", line)
        if operation is None or operation[1] in FREE:
            return Counter()
        if operation[1] not in ("while", "conditional", "call"):
            return Counter(kernels=1)
        loop = operation[1] == "while" and "known_trip_count" not in line
        return within(line) + Counter(loops=int(loop), branches=int(operation[1] == "conditional"))

    loops = [x for x in text.splitlines() if " while(" in x and "known_trip_count" not in x]
    return max(map(within, loops), key=lambda found: found["kernels"])


def step_of(function: Callable, count: int = 4096) -> str:
    """Lowered for CUDA, so with none of a CPU's fences, and then fused by the compiler at hand."""
    lowered = jax.jit(function).trace(shaped(count, 6)).lower(lowering_platforms=("cuda",))
    found = count_step(lowered.compile().as_text())
    return (
        f"{found['kernels']} kernels, {found['loops']} loops whose length depends on data, "
        f"{found['branches']} branches"
    )


def step() -> None:
    model = earth(8)
    for stm in False, True:
        with gq.device_options(path="accelerator"):
            found = step_of(lambda x, stm=stm: gq.propagate_cloud(model, x, [DAY], stm))
        print(f"A step of a {'catalogue' if stm else 'cloud'}, degree 8: {found}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (memory, evaluations, step)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose among {', '.join(parts)}.")
    print(f"{jax.devices()[0].device_kind}, JAX {jax.__version__}")
    for name in sys.argv[1:] or parts:
        parts[name]()
