"""NRLMSISE00 against pymsis through a storm, and what it costs a cloud.

python validation/atmosphere.py SW-All.txt [--cost]
"""

import argparse
import time

import erfa
import jax
import numpy as np
import pymsis

import geqoe_jax as gq

STORMS = ("2024-04-18", "2024-05-10", "2003-10-28", "2018-12-27")
DAYS, POINTS = 3, 4000
HEIGHTS = (200, 300, 400, 500, 600, 700, 800)


def errors(weather: gq.SpaceWeather, day: str) -> tuple[float, list[float]]:
    """The greatest ap, and the RMS relative error at each height, at random times and places."""
    epoch, rng = gq.Epoch.parse(day + "T00:00:00", "UTC"), np.random.default_rng(0)
    air = gq.NRLMSISE00(weather, epoch=epoch, span=DAYS * 86400)
    times = rng.uniform(0, DAYS * 86400, POINTS)
    longitude, latitude = rng.uniform(0, 2 * np.pi, POINTS), np.arcsin(rng.uniform(-1, 1, POINTS))
    dates, found = epoch.to_datetime64(times), []
    indices = weather.indices(dates)
    for height in HEIGHTS:
        heights = np.full(POINTS, float(height))
        fixed = np.pad(erfa.gd2gc(1, longitude, latitude, 1e3 * heights) / 1e3, ((0, 0), (0, 3)))
        r = gq.change_frame(epoch, fixed, "ITRF", "GCRF", times=times)[:, :3]
        where = dates, np.degrees(longitude), np.degrees(latitude), heights
        exact = pymsis.calculate(*where, *indices, version=0, geomagnetic_activity=-1)[:, 0]
        found.append(np.sqrt(np.mean((density(air, times, r, heights) / exact - 1) ** 2)))
    return indices[2][:, 1].max(), found


@jax.jit
def density(air: gq.NRLMSISE00, *points: np.ndarray) -> jax.Array:
    return jax.vmap(air)(*points)


def cost(weather: gq.SpaceWeather) -> None:
    """10,000 samples at 450 km over ten revolutions, in each atmosphere."""
    epoch, span = gq.Epoch.parse("2024-04-19T12:00:00", "UTC"), 56000.0
    x0 = gq.from_keplerian(398600.4415, [6828.0, 0.001, 1.7, 2.0, 1.0, 0.0])
    samples = gq.Gaussian(x0, np.diag([0.01] * 3 + [1e-8] * 3)).sample(jax.random.key(0), 10_000)
    for air in gq.HarrisPriester(), gq.NRLMSISE00(weather):
        model, seconds = gq.earth_model(epoch, span, forces=[gq.Drag(2.2, 1, 100, air)]), []
        for _ in range(4):
            start = time.perf_counter()
            gq.propagate_cloud(model, samples, [span]).states.block_until_ready()
            seconds.append(time.perf_counter() - start)
        print(f"{air.describe()}: {np.median(seconds[1:]):.2f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weather")
    parser.add_argument("--cost", action="store_true")
    args = parser.parse_args()
    weather = gq.read_space_weather(args.weather)
    if args.cost:
        cost(weather)
    else:
        print("| Three days from | Greatest ap |", " | ".join(f"{h} km" for h in HEIGHTS), "|")
        for day in STORMS:
            ap, found = errors(weather, day)
            print(f"| {day} | {ap:.0f} |", " | ".join(f"{100 * e:.1f}%" for e in found), "|")
