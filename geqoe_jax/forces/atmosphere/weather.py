"""Space weather: the solar flux and the geomagnetic indices that drive the thermosphere."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from geqoe_jax.errors import GeqoeError, SpanError, warn
from geqoe_jax.numerics.inputs import as_floats

MOST_AP = 400
RADIO_BURST = 400.0
"""A daily flux above this was measured in a flare, and says nothing of the day's heating."""

_USUAL_AP = 15.0  # for monthly predictions, which have none
_HISTORY = 20  # three-hour intervals, with the present one, that NRLMSISE-00 looks back over


class Days(NamedTuple):
    """The rows of a file, in order of date. What a row lacks is NaN."""

    dates: np.ndarray
    flux: Float[np.ndarray, " N"]
    mean_flux: Float[np.ndarray, " N"]
    daily_ap: Float[np.ndarray, " N"]
    ap: Float[np.ndarray, "N 8"]
    predicted: Bool[np.ndarray, " N"]


class SpaceWeather:
    """The indices that `NRLMSISE00` needs: constant, or from `read_space_weather`.

    Args:
        f107: the solar flux at 10.7 cm, in solar flux units: 70 is quiet, and 250 very active.
        ap: the planetary index Ap: 4 is quiet, and 50 a storm.
    """

    def __init__(self, f107: Any, ap: Any) -> None:
        self.f107, self.ap = float(as_floats(f107, "f107", ())), float(as_floats(ap, "ap", ()))
        if not (50 <= self.f107 <= RADIO_BURST and 0 <= self.ap <= MOST_AP):
            raise GeqoeError(
                f"F10.7 must be from 50 to {RADIO_BURST:g} solar flux units and Ap from 0 to "
                f"{MOST_AP}, but they are {self.f107:g} and {self.ap:g}."
            )

    def indices(self, dates: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At n UTC `datetime64`: the flux of the day before, its centred 81-day mean, and the seven
        values of ap, (n, 7), all as NRLMSISE-00 takes them.
        """
        flux = np.full(len(dates), self.f107)
        return flux, flux, np.full((len(dates), 7), self.ap)

    def __repr__(self) -> str:
        return f"F10.7 {self.f107:g} and Ap {self.ap:g}"


class RecordedWeather(SpaceWeather):
    """The indices in a file."""

    def __init__(self, name: str, days: Days) -> None:
        self.name, self.days = name, days

    def indices(self, dates: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        days, hours = self.days, np.asarray(dates).astype("datetime64[h]")
        back = hours[:, None] - 3 * np.arange(_HISTORY)[None]
        rows = self._rows(back.astype("datetime64[D]"))
        today, yesterday = rows[:, 0], rows[:, 8]
        ap = days.ap[rows, back.astype(int) % 24 // 3]
        means = ap[:, 4:].reshape(-1, 2, 8).mean(axis=2)
        ap = np.column_stack([days.daily_ap[today], ap[:, :4], means])
        if len(predicted := today[days.predicted[today]]):
            assumed = f" Where it has no Ap, {_USUAL_AP:g} is assumed." * bool(np.isnan(ap).any())
            warn(
                f"From {days.dates[predicted.min()]} on, the space weather in {self.name} is "
                f"predicted, not observed.{assumed}"
            )
        flux = np.where(days.flux > RADIO_BURST, days.mean_flux, days.flux)
        return flux[yesterday], days.mean_flux[today], np.nan_to_num(ap, nan=_USUAL_AP)

    def _rows(self, dates: np.ndarray) -> np.ndarray:
        known = self.days.dates
        rows = np.minimum(np.searchsorted(known, dates), len(known) - 1)
        if len(missing := dates[known[rows] != dates]):
            raise SpanError(
                f"{self.name} has no space weather for {missing.min()}. It runs from {known[0]} to "
                f"{known[-1]}, and the atmosphere needs the three days before the start too. Get "
                "SW-All from celestrak.org/SpaceData, or give a constant F10.7 and Ap."
            )
        return rows

    def __repr__(self) -> str:
        return f"the space weather in {self.name}"
