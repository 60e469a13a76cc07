"""What `geqoe conjunction` says of one close approach, as text or as a line of JSON."""

import json
import math
from typing import Any

from geqoe_jax.errors import StateError, warn

_TRUSTED = 0.1  # The two probabilities agree if their logarithms are this close,
_NEGLIGIBLE = math.log(1e-12)  # or if both are below this.


def describe(path: str | None, epoch: Any, conjunction: Any, log_curved: float) -> dict[str, Any]:
    """The figures of a conjunction. Warns if the 2D probability is not to be trusted."""
    from geqoe_jax.conjunction.probability import collision_probability

    tca = epoch + float(conjunction.time)
    row: dict[str, Any] = {
        "tca": tca.to("UTC").isoformat(),
        "miss_m": 1e3 * float(conjunction.miss),
        "speed_m_s": 1e3 * float(conjunction.speed),
        "radius_m": round(1e3 * float(conjunction.radius), 9),
        "probability": math.exp(log_curved),
        "log10_probability": log_curved / math.log(10),
    }
    where = path or f"At {tca}"
    try:
        plain, worst = (collision_probability(conjunction, method) for method in ("2d", "2d-max"))
    except StateError:
        warn(f"{where}: The relative speed is zero, so there is no 2D probability.")
        lacking = dict.fromkeys(("probability_2d", "max_probability_2d", "max_scale"))
        return row | lacking | {"trust_2d": False}
    log_2d = float(plain.log_probability)
    trusted = abs(log_2d - log_curved) < _TRUSTED or max(log_2d, log_curved) < _NEGLIGIBLE
    if not trusted:
        warn(
            f"{where}: The 2D probability is not to be trusted: {math.exp(log_2d):.3g}, against "
            f"{row['probability']:.3g}. The encounter is slow, or the clouds are bent."
        )
    return row | {
        "probability_2d": math.exp(log_2d),
        "max_probability_2d": math.exp(float(worst.log_probability)),
        "max_scale": float(worst.scale),
        "trust_2d": trusted,
    }


def show(row: dict[str, Any], as_json: bool) -> None:
    """Print a conjunction to standard output."""
    from geqoe_jax.io.ccsds.layout import plain

    if as_json:
        print(json.dumps(row), flush=True)
        return
    lines = {
        "closest approach": f"{row['tca']} UTC",
        "miss": f"{row['miss_m']:.6g} m, at {row['speed_m_s']:.6g} m/s",
        "hard-body radius": f"{row['radius_m']:.6g} m, from {row['radius_source']}",
        "probability": _chance(row["probability"]),
    }
    if row["probability_2d"] is not None:
        doubt = "" if row["trust_2d"] else ", not to be trusted"
        lines["2D probability"] = _chance(row["probability_2d"]) + doubt
        diluted = ": the probability is diluted" if row["max_scale"] < 1 else ""
        scale = f"{row['max_scale']:.2g} times the sigmas"
        scale = scale if row["max_probability_2d"] < 0.999 else "small enough sigmas"
        lines["2D at its largest"] = f"{_chance(row['max_probability_2d'])}, at {scale}{diluted}"
    if "message_probability" in row:
        stated, method = row["message_probability"], row["message_method"]
        by = f", by {plain(method)}" if method else ""
        lines["the message's own"] = "none" if stated is None else f"{stated:.4g}{by}"
    if burn := row.get("avoidance"):
        parts = ", ".join(f"{a} {v:.4g}" for a, v in zip("RTN", burn["delta_v_m_s"], strict=True))
        found = f"{burn['size_m_s']:.4g} m/s ({parts}) at {burn['time']} UTC"
        lines["burn"] = found if burn["size_m_s"] else f"none is needed for {burn['limit']:g}"
        if burn["size_m_s"]:
            lines["probability after it"] = f"{_chance(burn['probability'])}, by propagating again"
    title = plain(f"{row['file']}: {' and '.join(row['objects'])}")
    print(title, *(f"  {name:<22}{text}" for name, text in lines.items()), sep="\n", flush=True)


def _chance(probability: float) -> str:
    return f"{probability:.4g}" if probability > 1e-300 else "below 1e-300"
