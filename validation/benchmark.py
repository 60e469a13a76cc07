"""Our speed against heyoka's: turn about, in one process, on the same cores, at equal accuracy.

    python validation/benchmark.py [ROW ...] [--repeats N] [--scale F]

Our side is the public function at its default settings. heyoka gets the loosest tolerance, of the
powers of ten, that keeps its worst final position within a metre. Each side's error is against its
own far tighter run: ours on every orbit, and heyoka's on up to 128. On a GPU, our side runs there
unchanged. For a transition matrix heyoka gets the faster of its variational equations and of
differences in one batch. The row `forces` sets our dearer models against our plain one.
"""

import argparse
import functools
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from peer import CORES, WIDTHS, Differences, Peer

import geqoe_jax as gq
from geqoe_jax.backend.compiled import compiled
from geqoe_jax.forces.model import prepared
from geqoe_jax.forces.varied import Varied
from geqoe_jax.motion.equations import element_rates
from geqoe_jax.propagation import cloud, orbit
from geqoe_jax.propagation.chunks import sort_into_chunks
from geqoe_jax.propagation.cloud_system import CloudSystem
from geqoe_jax.propagation.integrator import driver
from geqoe_jax.propagation.integrator.method import MAX_STEPS, as_method
from geqoe_jax.solvers.multistep import SUBSTEPS, Multistep
from geqoe_jax.solvers.picard import NODES, Picard

MU, DAY, BOUND, CHECKED = 398600.4415, 86400.0, 1.0, 128


class Row(NamedTuple):
    case: str
    count: int
    revolutions: float
    degree: int
    target: float
    stm: bool = False


ROWS = {
    "leo": Row("leo", 10_000, 10, 8, 10),
    "heo": Row("heo", 10_000, 40, 8, 1.5),
    "degree-70": Row("leo", 1_000, 1, 70, 3),
    "catalogue": Row("catalogue", 10_000, 0, 8, 2, stm=True),
    "one-orbit": Row("leo", 1, 10, 8, 1, stm=True),
}


def orbits(row: Row, count: int) -> tuple[np.ndarray, float]:
    """The initial states and the seconds to go."""
    if row.case != "catalogue":
        case = gq.paper_case(row.case)
        drawn = case.initial.sample(jax.random.key(0), count)
        states = gq.convert(case.model, 0.0, drawn, case.initial.elements, "cartesian")
        return np.asarray(states), row.revolutions * case.period
    # Sizes even in log a from LEO to GEO; a tenth as eccentric as a 400 km perigee allows.
    rng = np.random.default_rng(0)
    a = np.exp(rng.uniform(np.log(6800), np.log(42164), count))
    most = 1 - 6778 / a
    e = rng.uniform(size=count) * np.where(
        rng.uniform(size=count) < 0.1, most, np.minimum(most, 0.02)
    )
    angles = rng.uniform(size=(4, count)) * np.array([1.75, *[2 * np.pi] * 3])[:, None]
    return np.asarray(gq.from_keplerian(MU, np.stack([a, e, *angles], axis=1))), DAY


def timed(function: Callable[[], Any]) -> float:
    started = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - started


def metres(a: Any, b: Any) -> float:
    return 1e3 * float(np.linalg.norm(np.asarray(a)[:, :3] - np.asarray(b)[:, :3], axis=1).max())


def spread(times: list[float]) -> str:
    return f"{statistics.median(times):.4g} s ({min(times):.4g} to {max(times):.4g})"


def best_peer(row: Row, states: np.ndarray, t: float) -> tuple[Peer, float, float]:
    """heyoka at its fastest within the bound; its tolerance; and its error."""
    widths = WIDTHS if row.count > 1 else [1]
    truth = Peer(row.degree, False, 1e-15, True, widths[0])(states, t)

    @functools.cache
    def build(digits: int, compact: bool, width: int) -> Peer:
        return Peer(row.degree, row.stm, 10.0**-digits, compact, width)

    def error(digits: int) -> float:
        return metres(build(digits, True, widths[0])(states, t), truth)

    digits = 8
    while error(digits) > BOUND:
        digits += 1
    while digits > 3 and error(digits - 1) <= BOUND:
        digits -= 1
    # Without compact mode, the variational equations and degree 70 take too long to compile.
    modes = (True, False) if row.degree <= 8 and not row.stm else (True,)
    peers: list[Any] = [build(digits, compact, width) for compact in modes for width in widths]
    if row.stm:
        seconds = min(timed(lambda: peers[0](states, t)) for _ in range(5))
        print(f"heyoka's variational equations take {seconds:.4g} s on {len(states)} orbits")
        peers.append(Differences(row.degree, 10.0**-digits, False))
        while metres(peers[-1](states, t), truth) > BOUND:  # It has a step control of its own.
            digits += 1
            peers[-1] = Differences(row.degree, 10.0**-digits, False)
        while (
            metres(
                (looser := Differences(row.degree, 10.0 ** (1 - digits), False))(states, t), truth
            )
            <= BOUND
        ):
            digits, peers[-1] = digits - 1, looser
    # Turn about, so that a slow spell of the machine does not choose for us.
    turns = [[timed(functools.partial(peer, states, t)) for peer in peers] for _ in range(9)]
    peer = peers[int(np.argmin(np.min(turns, axis=0)))]
    return peer, 10.0**-digits, metres(peer(states, t), truth)


def floor(row: Row, model: gq.Model, states: np.ndarray, t: float) -> tuple[float, float]:
    """Force evaluations an orbit, and their time with nothing else: the kernel alone in a loop."""
    steps, control_step = [], driver.control_step

    def counting(method: Any, schedule: Any, controller: Any, *trial: Any) -> Any:
        result = control_step(method, schedule, controller, *trial)
        jax.debug.callback(
            lambda done, n: done and steps.append(int(n) + 1),
            ~result.unfinished,
            controller.progress.steps,
        )
        return result

    driver.control_step, times = counting, np.array([t])
    model = cloud.with_precision(
        model,
        as_method(Multistep, None, cloud.TOLERANCE, None, 1),
        len(states),
        False if row.stm else None,
    )
    try:
        if row.count == 1:
            method = as_method(Picard, None, orbit.TOLERANCE, None, MAX_STEPS)
            options = method, True, "geqoe", "autodiff"
            jax.jit(lambda x: orbit._solve.__wrapped__(model, np.zeros(()), x, times, *options))(
                states[0]
            )
        else:
            method = as_method(Multistep, None, cloud.TOLERANCE, None, MAX_STEPS)
            job, chunks = (
                cloud.Job(model, method, np.zeros(()), times, Varied(), row.stm),
                sort_into_chunks(model, states, row.stm),
            )
            dealt = chunks.deal(states)
            run = jax.jit(lambda x: cloud.one_chunk(job, (x, x[:0])))
            jax.block_until_ready([run(x) for x in dealt[:: max(1, len(dealt) // 20)]])
        jax.effects_barrier()
    finally:
        driver.control_step = control_step

    if row.count == 1:  # One evaluation with its Jacobian at each node, as if one iteration did.
        ready, lanes, evaluations = prepared(model), NODES, NODES * steps[0]
        y = jnp.tile(gq.to_geqoe(model, 0.0, states[0])[None], (NODES, 1))
        jacobian = jax.vmap(jax.jacfwd(element_rates, 2), (None, None, 0))
        kernel = lambda t, y: jacobian(ready, t, y)[..., 0]  # noqa: E731
    else:
        lanes, evaluations = dealt.shape[2], SUBSTEPS * statistics.mean(steps)
        system = CloudSystem(model, Varied(), dealt[0][:0], row.stm, True)
        y = system.start(jnp.asarray(dealt[0]))
        kernel = lambda t, y: system.field(lambda t: t)(t, y, None)  # noqa: E731

    @compiled
    def loop(y: Any) -> Any:
        nudge = lambda y, rate: y + 1e-30 * rate  # noqa: E731
        return jax.lax.fori_loop(0, 200, lambda i, y: jax.tree.map(nudge, y, kernel(1.0 * i, y)), y)

    each = min(timed(lambda: loop(y)) for _ in range(20 if row.degree > 8 else 300)) / 200 / lanes
    return evaluations, evaluations * each * len(states) / min(CORES, len(states))


def measure(name: str, repeats: int, scale: float) -> None:
    row = ROWS[name]
    states, t = orbits(row, max(1, round(row.count * scale)))
    model = gq.earth_model(gq.Epoch.parse("2021-10-20", "TDB"), t, "EGM2008", row.degree)
    P = np.diag([1e-2] * 3 + [1e-8] * 3) * np.ones((len(states), 1, 1))

    def ours(states: Any = states, **options: Any) -> Any:
        if row.count == 1:
            return gq.propagate(model, states[0], [t], stm=True, **options).states
        if row.stm:
            return gq.propagate_catalogue(model, states, P, [t], **options).states[0]
        return gq.propagate_cloud(model, states, [t], **options).states[0]

    first, some = timed(ours), slice(None, None, max(1, len(states) // CHECKED))
    error = metres(ours(), ours(tolerance=1e-14))
    peer, tolerance, peer_error = best_peer(
        row, states[some][: CHECKED // (1 + 7 * (row.degree > 8))], t
    )

    def theirs() -> Any:
        final = peer(states, t)
        Phi = final[:, 6:].reshape(len(final), -1, 6)
        return Phi @ P @ Phi.mT if row.stm else final

    jitted = jax.jit(ours)
    timed(lambda: jitted(states))
    turns = [
        (timed(ours), timed(lambda: jitted(states)), timed(theirs))
        for _ in range(repeats * (1 + 9 * (row.count == 1)))
    ]
    plain, under_jit, other = (list(column) for column in zip(*turns, strict=True))
    evaluations, least = floor(row, model, states, t)
    ratio, jit_ratio = (statistics.median(other) / statistics.median(x) for x in (plain, under_jit))
    print(
        f"{name}: {len(states)} orbits, {t:.0f} s, degree {row.degree}\n"
        f"  ours       {spread(plain)}, error {error:.2g} m, first call {first:.1f} s\n"
        f"  under jit  {spread(under_jit)}\n"
        f"  floor      {least:.3g} s, at {evaluations:.0f} evaluations an orbit\n"
        f"  heyoka     {spread(other)}, error {peer_error:.2g} m at tolerance {tolerance:.0e}, "
        f"batch {peer.batch}, compact {peer.compact}, compiled in {peer.compile_time:.1f} s\n"
        f"  ratio      {ratio:.2f} (under jit {jit_ratio:.2f}), target {row.target}",
        flush=True,
    )


def forces(repeats: int, scale: float) -> None:
    """Eclipses, a high degree, and both with drag: each over the same work in the plain model."""
    row, epoch = ROWS["leo"], gq.Epoch.parse("2021-10-20", "TDB")
    states, t = orbits(row, round(1024 * scale))
    sun, drag = gq.RadiationPressure(1.4, 5.0, 500.0), gq.Drag(2.2, 5.0, 500.0)
    # This orbit is eclipsed on every revolution.
    shaded = np.asarray(gq.from_keplerian(MU, [7136.6, 0.0095, 0.9, 0.4, 1.0, 1.8]))
    around = shaded + (states - states.mean(axis=0)) / 20

    def one(*terms: Any) -> Callable:
        model = gq.earth_model(epoch, t, "EGM2008", 8, forces=terms)
        return lambda **options: gq.propagate(model, shaded, [t], stm=True, **options).states

    def many(x: np.ndarray, degree: int, *terms: Any) -> Callable:
        model = gq.earth_model(epoch, t, "EGM2008", degree, forces=terms)
        return lambda **options: gq.propagate_cloud(model, x, [t], **options).states[0]

    for name, plain, dear, target in [
        ("one orbit with its matrix: eclipses", one(), one(sun), "; target 4"),
        (f"{len(states)} samples: degree 70", many(states, 8), many(states, 70), "; target 150"),
        (
            f"{len(states)} samples: degree 50, drag, eclipses",
            many(around, 8),
            many(around, 50, drag, sun),
            "",
        ),
    ]:
        plain()
        error = metres(dear(), dear(tolerance=1e-13))
        count = repeats * (10 if name.startswith("one") else 1)
        cheap, costly = zip(*[(timed(plain), timed(dear)) for _ in range(count)], strict=True)
        ratio = statistics.median(costly) / statistics.median(cheap)
        print(
            f"{name}\n  {spread(costly)} against {spread(cheap)}: "
            f"{ratio:.1f} times{target}; error {error:.2g} m",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join([*ROWS, "forces"]))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1.0, help="fraction of the orbits to run")
    args = parser.parse_args()
    print(f"{jax.devices()[0].device_kind}, {CORES} cores, JAX {jax.__version__}", flush=True)
    for name in args.rows or [*ROWS, "forces"]:
        (forces if name == "forces" else functools.partial(measure, name))(args.repeats, args.scale)
