"""heyoka at its best, for the benchmark: SIMD batches, fast math, one integrator a core.

Its model is ours made cheaper: the Earth turns at a constant rate, and the Sun and the Moon go
round on circles.
"""

import copy
import os
import time
from concurrent.futures import ThreadPoolExecutor

import heyoka as hy
import numpy as np

if hasattr(hy.llvm_state, "set_diskcache_enabled"):  # It would hide the time of compiling.
    hy.llvm_state.set_diskcache_enabled(False)

WIDTHS = sorted({8, hy.recommended_simd_size()})
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

_MU, _RADIUS, _SPIN = 398600.4415, 6378.1363, 7.292115e-5
# GM, distance and angular rate
_BODIES = (132712440041.0, 1.496e8, 1.991e-7), (4902.8, 384400.0, 2.662e-6)


def _equations(degree: int, stm: bool) -> object:
    x, y, z, vx, vy, vz = variables = hy.make_vars("x", "y", "z", "vx", "vy", "vz")
    cos, sin = hy.cos(_SPIN * hy.time), hy.sin(_SPIN * hy.time)
    fixed = [cos * x + sin * y, cos * y - sin * x, z]
    g = hy.model.egm2008_acc(fixed, degree, degree, mu=_MU, a=_RADIUS)
    a = [cos * g[0] - sin * g[1], sin * g[0] + cos * g[1], g[2]]
    for gm, distance, rate in _BODIES:
        cos, sin = hy.cos(rate * hy.time), hy.sin(rate * hy.time)
        body = [distance * cos, 0.9175 * distance * sin, 0.3978 * distance * sin]
        towards = [b - r for b, r in zip(body, (x, y, z), strict=True)]
        pull = gm * hy.sum([d * d for d in towards]) ** -1.5
        a = [a[i] + pull * towards[i] - gm / distance**3 * body[i] for i in range(3)]
    system = list(zip(variables, [vx, vy, vz, *a], strict=True))
    return hy.var_ode_sys(system, hy.var_args.vars) if stm else system


class Peer:
    """A compiled integrator. Called with (N, 6) states and a time, it gives the final states.

    `batch` is the number of orbits side by side. With 1, it takes a single orbit on one core.
    """

    def __init__(self, degree: int, stm: bool, tolerance: float, compact: bool, batch: int) -> None:
        started = time.perf_counter()
        options = {"tol": tolerance, "fast_math": True, "compact_mode": compact}
        state = np.array([7000.0, 0, 0, 0, 7.5, 0])
        if batch > 1:
            states = np.tile(state[:, None], batch)
            first = hy.taylor_adaptive_batch(_equations(degree, stm), states, **options)
        else:
            first = hy.taylor_adaptive(_equations(degree, stm), state, **options)
        self.compile_time = time.perf_counter() - started
        self.compact, self.batch, self.initial = compact, batch, first.state.copy()
        self.integrators = [copy.deepcopy(first) for _ in range(CORES if batch > 1 else 1)]

    def __call__(self, states: np.ndarray, t: float) -> np.ndarray:
        if self.batch == 1:
            (ta,) = self.integrators
            ta.time, ta.state[:] = 0.0, self.initial
            ta.state[:6] = states[0]
            ta.propagate_until(t)
            return ta.state[None].copy()
        # Like orbits share a batch, as they share a chunk on our side.
        energy = (states[:, 3:] ** 2).sum(1) / 2 - _MU / np.linalg.norm(states[:, :3], axis=1)
        order = np.pad(np.argsort(energy), (0, -len(states) % self.batch), "edge")
        order = order.reshape(-1, self.batch)
        final = np.empty((len(states), len(self.initial)))

        def work(core: int) -> None:
            ta = self.integrators[core]
            for members in order[core::CORES]:
                ta.set_time(0.0)
                ta.state[:] = self.initial
                ta.state[:6] = states[members].T
                ta.propagate_until(t)
                final[members] = ta.state.T

        with ThreadPoolExecutor(CORES) as pool:
            list(pool.map(work, range(CORES)))
        return final


class Differences:
    """heyoka's quicker way to a transition matrix: each orbit and six neighbours in a batch of 8.

    Called like a `Peer` with variational equations, it gives the states and then the matrices.
    """

    _STEPS = np.repeat([1e-4, 1e-7], 3)  # km and km/s

    def __init__(self, degree: int, tolerance: float, compact: bool) -> None:
        peer = Peer(degree, False, tolerance, compact, 8)
        self.integrators, self.compile_time = peer.integrators, peer.compile_time
        self.compact, self.batch = compact, "8, by differences"
        self.offsets = np.pad(np.diag(self._STEPS), ((0, 0), (1, 1)))

    def __call__(self, states: np.ndarray, t: float) -> np.ndarray:
        lanes = np.empty((len(states), 6, 8))

        def work(core: int) -> None:
            ta = self.integrators[core]
            for k in range(core, len(states), CORES):
                ta.set_time(0.0)
                ta.state[:] = states[k][:, None] + self.offsets
                ta.propagate_until(t)
                lanes[k] = ta.state

        if len(states) == 1:
            work(0)
        else:
            with ThreadPoolExecutor(CORES) as pool:
                list(pool.map(work, range(CORES)))
        Phi = (lanes[:, :, 1:7] - lanes[:, :, :1]) / self._STEPS
        return np.hstack([lanes[:, :, 0], Phi.reshape(-1, 36)])
