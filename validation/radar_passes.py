"""The paper's LEO case, tracked by one short radar pass a day: are the filter's errors χ²?

python validation/radar_passes.py [--runs 200] [--elements SET ...]

Each run draws its orbit from the paper's Table 2. A radar that the orbit passes over measures
range, azimuth and elevation for a minute. The test is two-sided, at 99%, on the mean over the runs
of the squared Mahalanobis distance of the truth, at the end of each pass.
"""

import argparse

import equinox as eqx
import erfa
import jax
import numpy as np
from scipy import stats

import geqoe_jax as gq

DAYS, PASS = 5, np.arange(0.0, 61.0, 10.0)
RANGE_SIGMA, ANGLE_SIGMA = 0.03, np.radians(0.02)
STARTS = 600.0 + 86400.0 * np.arange(DAYS)


def radar(model: gq.Model, times: np.ndarray, states: np.ndarray) -> list[gq.Measurements]:
    """One pass, from a station 5° of latitude beside the middle of the ground track."""
    fixed = gq.change_frame(model.epoch + times[3], states[3], "GCRF", "ITRF")
    longitude, latitude, _ = erfa.gc2gd(1, 1e3 * np.asarray(fixed[:3]))
    station = gq.Station(latitude - np.sign(latitude) * np.radians(5), longitude)
    return [
        gq.Measurements.range(model, station, times, None, RANGE_SIGMA),
        gq.Measurements.azimuth_elevation(model, station, times, None, ANGLE_SIGMA),
    ]


def one_group(passes: list[gq.Measurements], model: gq.Model) -> gq.Measurements:
    """The passes of several stations as one group, which compiles once."""
    times = np.concatenate([each.times for each in passes])
    whole = gq.Measurements(model, passes[0].observable, times, None, passes[0].sigma[0])
    sites = jax.tree.map(lambda *parts: np.concatenate(parts), *(each.context for each in passes))
    return eqx.tree_at(lambda m: m.context, whole, sites, is_leaf=lambda x: x is None)


def main(runs: int, sets: list[str]) -> None:
    case = gq.paper_case("leo", revolutions=15 * DAYS)
    model, times = case.model, (STARTS[:, None] + PASS).ravel()
    truths = gq.propagate_samples(model, case.initial, times, key=jax.random.key(0), samples=runs)
    truths, ends = np.asarray(truths.states).swapaxes(0, 1), len(PASS) * np.arange(1, DAYS + 1) - 1
    data = []
    for run, truth in enumerate(truths):
        days = zip(times.reshape(DAYS, -1), truth.reshape(DAYS, -1, 6), strict=True)
        groups = [
            one_group(kind, model) for kind in zip(*(radar(model, *d) for d in days), strict=True)
        ]
        keys = jax.random.split(jax.random.key(run + 1))
        data.append([group.simulate(truth, key) for group, key in zip(groups, keys, strict=True)])

    low, high = stats.chi2.ppf([0.005, 0.995], 6 * runs) / runs
    print(f"A true covariance gives a mean from {low:.2f} to {high:.2f}, and a median near 5.35.")
    print("| Mean (median) after pass |", " | ".join(map(str, range(1, DAYS + 1))), "| Runs lost |")
    for name in sets:
        squares = []
        for truth, groups in zip(truths, data, strict=True):
            try:
                track = gq.kalman_filter(model, case.initial, groups, name, gate=np.inf)
            except (gq.FitError, gq.CovarianceError):
                continue
            steps = 2 * ends + 1  # A range and a pair of angles at each time.
            error = np.array(gq.convert(model, times[ends], truth[ends], "cartesian", name))
            error -= track.means[steps]
            if name != "cartesian":
                error[:, 3] = (error[:, 3] + np.pi) % (2 * np.pi) - np.pi
            whitened = np.linalg.solve(track.covariances[steps], error[..., None])[..., 0]
            squares.append(np.sum(error * whitened, axis=1))
        pairs = zip(np.mean(squares, axis=0), np.median(squares, axis=0), strict=True)
        cells = " | ".join(f"{mean:.3g} ({median:.3g})" for mean, median in pairs)
        print(f"| {name} | {cells} | {runs - len(squares)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--elements", nargs="+", default=["mean-geqoe", "geqoe", "cartesian"])
    args = parser.parse_args()
    main(args.runs, args.elements)
