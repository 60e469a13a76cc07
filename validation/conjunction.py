"""Collision probabilities against NASA's published cases, a Monte Carlo, and a grid search.

python validation/conjunction.py published FOLDER   with CARA's cara/, alfano/ and valid/
python validation/conjunction.py forecasts          two bent clouds in the Earth model
python validation/conjunction.py avoidance FOLDER   the burn, against a grid of burns
"""

import argparse
import csv
import json
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import geqoe_jax as gq
from geqoe_jax.earth.local import EARTH_MU, local_axes

OMITRON = {1: (20, 0.420), 2: (100, 3.0216e-3), 3: (100, 2.6516e-3), 4: (100, 2.4989e-3)}
OMITRON |= {5: (20, 1.70e-3), 6: (20, 0.241), 7: (20, 0.0), 8: (20, 1.9271201e-5)}


def index(folder: Path) -> list[dict[str, str]]:
    with open(folder / "index.csv", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def chance(conjunction: gq.Conjunction, method: str = "curved", **options: object) -> float:
    return float(gq.collision_probability(conjunction, method, **options).probability)


def published(folder: Path) -> None:
    rows = []
    for row in index(folder / "cara"):
        conjunction = gq.read_cdm(folder / "cara" / row["file"]).conjunction()
        found = np.array([chance(conjunction, "2d"), chance(conjunction)])
        inside = (float(row["pc_mc_low95"]) <= found) & (found <= float(row["pc_mc_high95"]))
        rows.append([*abs(found / [float(row["pc_2d"]), float(row["nc_3d_hall"])] - 1), *inside])
    errors, inside = np.max(rows, axis=0)[:2], np.sum(rows, axis=0)[2:]
    print(f"CARA, {len(rows)} cases. Worst error: 2D {errors[0]:.1e}, curved {errors[1]:.2%}.")
    print(f"Within the Monte Carlo bounds: 2D {inside[0]:.0f}, curved {inside[1]:.0f}.")

    print("Alfano: ours, against CARA's Monte Carlo and integral; the Monte Carlo's 95% half width")
    exact = json.loads((folder / "alfano/states.json").read_text(encoding="utf-8"))
    for row, case in zip(index(folder / "alfano"), exact, strict=True):
        x, P = np.array(case["tca"]["states"]) / 1e3, np.array(case["tca"]["covariances"]) / 1e6
        conjunction = gq.Conjunction(x, (P + P.mT) / 2, float(row["hbr_m"]) / 1e3)
        found, sampled = (
            chance(conjunction, window=float(row["half_window_s"])),
            float(row["pc_mc"]),
        )
        differences = f"{found / sampled - 1:+.2%} {found / float(row['nc_3d_hall']) - 1:+.2%}"
        half_width = float(row["pc_mc_high95"]) / sampled - 1
        print(f"  {row['case']:>2} {found:.5g} {differences} {half_width:.2%}")

    print("Omitron: ours, and CARA's")
    for number, (metres, expected) in OMITRON.items():
        (path,) = folder.glob(f"valid/cara_Omitron*_Test0{number}_*")
        conjunction = gq.read_cdm(path).conjunction(metres / 1e3)
        curved, plain = chance(conjunction), chance(conjunction, "2d")
        print(f"  {number} {curved:.5g} {expected:.5g}; 2D {plain:.8g}")
        if number == 6:
            period = 2 * np.pi / gq.to_geqoe(gq.Model(EARTH_MU), 0.0, conjunction.states[0])[0]
            for share in 1 / 16, 1 / 8, 1 / 4, 1 / 2:
                found = chance(conjunction, window=share * period)
                print(f"    within {share:g} periods: {found:.4g}")


def forecasts(count: int = 100_000) -> None:
    """Two days ahead, nearly head on. Drag is uncertain."""
    closest, radius = 2 * 86400.0, 1.0
    epoch, drag = gq.Epoch.parse("2024-03-01", "UTC"), gq.Drag(2.2, 4.0, 100.0)
    model, times = (
        gq.earth_model(epoch, closest + 3000, forces=[drag]),
        np.arange(0, closest + 3000, 60),
    )
    # The orbits meet at the perigee of the second, whose mean motion is then set one sigma off.
    ends = [[6850, 0, 0.1, 0, 0, 0], [6850 / 0.8, 0.2, 3.0, 0, 0, 0]]
    sigmas, plain = np.array([[2e-9, *[5e-6] * 5], [4e-7, *[5e-6] * 5]]), []
    for end, sigma, off in zip(ends, sigmas, (0, 1), strict=True):
        start = gq.propagate(model, gq.from_keplerian(model.mu, end), [0.0], t0=closest).elements[0]
        plain.append(gq.Gaussian(start - off * np.eye(6)[0] * sigma, np.diag(sigma**2), "geqoe"))
    plain = [g.with_parameters(lambda m: m.forces[-1].coefficient, sigma=0.1) for g in plain]

    def sampled(pair: list[gq.Gaussian]) -> str:
        near, keys = closest + np.arange(-180.0, 241, 10), jax.random.split(jax.random.key(0))
        first, second = (
            gq.propagate_samples(model, g, near, key=key, samples=count).states
            for g, key in zip(pair, keys, strict=True)
        )
        r, v = np.split(np.asarray(second - first), 2, axis=2)
        delays = np.clip(-np.sum(r * v, axis=2) / np.sum(v * v, axis=2), -5.5, 5.5)
        hits = np.sum(np.linalg.norm(r + delays[..., None] * v, axis=2).min(axis=0) < radius)
        return f"{hits / count:.5f} ± {np.sqrt(hits) / count:.5f}"

    def computed(pair: list[gq.Gaussian], *how: str) -> None:
        started = time.perf_counter()
        found = gq.find_conjunctions(
            *(gq.propagate_uncertainty(model, g, times, *how) for g in pair), radius
        )
        k = int(np.nanargmin(np.abs(found.times - closest)))
        print(
            f"  {' '.join(how)}: {found.risk.probability[k]:.5f}; 2D {chance(found[k], '2d'):.5f}; "
            f"{time.perf_counter() - started:.0f} s",
            flush=True,
        )

    print(f"Uncertain drag. Monte Carlo: {sampled(plain)}", flush=True)
    for how in ("geqoe", "linear"), ("mean-geqoe", "linear"), ("geqoe", "mixture"):
        computed(plain, *how)


def avoidance(folder: Path, limit: float = 1e-7, leads: tuple = (9000.0, 1000.0)) -> None:
    """Every burn of the grid is flown. Each direction's size comes from bisection."""
    model, times = gq.Model(EARTH_MU), -np.linspace(*leads, 17)
    turn, tilt = np.meshgrid(np.radians(np.arange(0, 360, 10)), np.radians([-10, 0, 10]))
    directions = np.stack(
        [np.cos(tilt) * np.sin(turn), np.cos(tilt) * np.cos(turn), np.sin(tilt)], -1
    ).reshape(-1, 3)
    for row in index(folder / "cara")[:6]:
        before = gq.read_cdm(folder / "cara" / row["file"]).conjunction()
        plan, best = gq.plan_avoidance(before, limit, -np.array(leads)), np.inf
        back = gq.propagate(model, before.states[0], times, stm=True)
        for t, x, Phi in zip(
            times, np.asarray(back.states), np.asarray(back.cartesian_stm), strict=True
        ):
            kicks = np.pad(directions @ np.asarray(local_axes(x, "RTN")), ((0, 0), (3, 0)))
            low, high = np.zeros(len(kicks)), np.full(len(kicks), 4 * np.linalg.norm(plan.delta_v))
            for _ in range(12):
                size = (low + high) / 2
                flown = gq.propagate_cloud(
                    model, x + size[:, None] * kicks, [0.0], True, t0=t, tolerance=1e-13
                )
                states, P = (
                    np.repeat(np.asarray(a)[None], len(kicks), 0)
                    for a in (before.states, before.covariances)
                )
                total = np.asarray(flown.cartesian_stm[0]) @ Phi
                states[:, 0], P[:, 0] = flown.states[0], total @ P[:, 0] @ total.mT
                enough = (
                    gq.collision_probability(gq.Conjunction(states, P, before.radius)).probability
                    <= limit
                )
                low, high = np.where(enough, low, size), np.where(enough, size, high)
            best = min(best, high.min())
        size = np.linalg.norm(plan.delta_v)
        ours = f"{1e3 * size:.5g} m/s at {plan.time:.0f} s"
        print(f"{ours}; the grid's {1e3 * best:.5g}: {size / best - 1:+.2%}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=["published", "forecasts", "avoidance"])
    parser.add_argument("folder", nargs="?", type=Path)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", ".*(overlap already|The covariance of object)")
    if args.what == "forecasts":
        forecasts()
    elif args.folder is None:
        parser.error("give the folder of CARA's cases")
    else:
        (published if args.what == "published" else avoidance)(args.folder)
