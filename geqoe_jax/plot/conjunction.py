"""The encounter plane of a conjunction, and the choice of a burn."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from geqoe_jax.conjunction.avoidance.plan import Avoidance
from geqoe_jax.conjunction.conjunction import Conjunction, as_conjunction
from geqoe_jax.conjunction.methods.encounter_plane import plane_axes
from geqoe_jax.errors import GeqoeError, Reason, StateError
from geqoe_jax.plot.style import STYLES, axes_or_new, time_unit

_SIZES = 25
_LEAST_SIZE = 1e-5  # km/s, shown if no burn is needed


def encounter(conjunction: Conjunction, ax: Axes | None = None) -> Axes:
    """The plane normal to the relative velocity, as the 2D probability sees it: the hard body at
    the origin, and the combined covariance about the miss. The axes are the ellipse's own."""
    conjunction = as_conjunction(conjunction, single=True)
    r, v = np.split(np.diff(np.asarray(conjunction.states), axis=0)[0], 2)
    if not v.any():
        raise StateError(Reason.NO_PLANE.message)
    axes = 1e3 * np.asarray(plane_axes(v))  # pyright: ignore[reportArgumentType]
    P = np.asarray(conjunction.covariances).sum(axis=0)[:3, :3]
    variances, vectors = np.linalg.eigh(axes @ P @ axes.T)
    sigmas, miss = np.sqrt(np.abs(variances))[::-1], (vectors.T @ axes @ r)[::-1]

    ax, angles, colour = axes_or_new(ax), np.linspace(0, 2 * np.pi, 200), STYLES["geqoe"][0]
    for k in 3, 2, 1:
        x, y = miss[:, None] + k * sigmas[:, None] * np.stack([np.cos(angles), np.sin(angles)])
        ax.fill(x, y, fc=colour, ec=colour, alpha=0.18, label="1, 2 and 3 σ" if k == 1 else None)
    ax.plot(*miss, "+", c=colour, ms=9, label=f"miss, {np.hypot(*miss):.4g} m")
    radius, red = 1e3 * float(conjunction.radius), STYLES["aeqoe"][0]
    ax.add_patch(Circle((0, 0), radius, color=red, alpha=0.6, label=f"hard body, {radius:.3g} m"))
    ax.plot(0, 0, ".", c=red)
    if sigmas[0] < 8 * max(sigmas[1], radius):  # A long ellipse would be a line.
        ax.set_aspect("equal", "datalim")
    ax.set(xlabel="along the major axis (m)", ylabel="along the minor axis (m)")
    ax.legend(fontsize="small")
    return ax


def avoidance(plan: Avoidance, ax: Axes | None = None) -> Axes:
    """The probability against the burn's time and size, with the limit and the burn chosen.

    Every burn has the direction of that one. If only one time was allowed, it is a curve.
    """
    if not isinstance(plan, Avoidance):
        raise GeqoeError(f"plan must come from plan_avoidance, not {plan!r:.60}.")
    size = float(np.linalg.norm(plan.delta_v))
    sizes = 3 * (size or _LEAST_SIZE) * np.linspace(-1, 1, _SIZES)
    times, logs = plan.survey(sizes)
    limit, closest = np.log10(plan.limit), float(plan.conjunction.time)
    decades = np.maximum(logs / np.log(10), np.floor(limit) - 4)
    ax, label, red = axes_or_new(ax), "burn along the chosen direction (m/s)", STYLES["aeqoe"][0]
    chosen = {"c": red, "marker": "*", "ms": 12, "ls": "", "clip_on": False, "zorder": 5}
    if len(times) == 1:
        ax.semilogy(1e3 * sizes, 10 ** decades[0], c=STYLES["geqoe"][0])
        ax.axhline(plan.limit, c="k", ls="--", label=f"limit, {plan.limit:g}")
        ax.plot(1e3 * size, plan.probability, label="the burn", **chosen)
        ax.set(xlabel=label, ylabel="probability")
    else:
        seconds, unit = time_unit(closest - times.min())
        grid = (times - closest) / seconds, 1e3 * sizes, decades.T
        levels = np.arange(np.floor(limit) - 4, max(np.nanmax(decades), limit) + 1)
        filled = ax.contourf(*grid, levels, cmap="Blues", extend="min")
        ax.figure.colorbar(filled, ax=ax, label="log₁₀ probability")
        if np.nanmin(decades) < limit < np.nanmax(decades):
            ax.contour(*grid, [limit], colors="k", linestyles="--")
            ax.plot([], [], "k--", label=f"limit, {plan.limit:g}")
        ax.plot((plan.time - closest) / seconds, 1e3 * size, label="the burn", **chosen)
        ax.set(xlabel=f"time of the burn, from the closest approach ({unit})", ylabel=label)
    ax.legend(fontsize="small", loc="lower left")
    return ax
