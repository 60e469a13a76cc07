"""Propagating a distribution, by the method that the caller names."""

from collections.abc import Callable
from typing import Any

from jaxtyping import ArrayLike

from geqoe_jax.backend.devices import follows_arrays
from geqoe_jax.elements.charts import chart
from geqoe_jax.errors import GeqoeError, unknown_name
from geqoe_jax.forces.model import Model
from geqoe_jax.numerics.inputs import as_count
from geqoe_jax.propagation.orbit import TOLERANCE, as_output_times
from geqoe_jax.propagation.results import warn_of_failures
from geqoe_jax.uncertainty.continuation import Continued, as_continued, joined, one_time, shifted
from geqoe_jax.uncertainty.forecast import Forecast
from geqoe_jax.uncertainty.gaussian import Gaussian, as_prior
from geqoe_jax.uncertainty.methods.linear import linear
from geqoe_jax.uncertainty.methods.mixture import mixture
from geqoe_jax.uncertainty.methods.request import Request
from geqoe_jax.uncertainty.methods.second_order import second_order
from geqoe_jax.uncertainty.methods.unscented import unscented
from geqoe_jax.uncertainty.noise.forecast import linear_with_noise

METHODS: dict[str, Callable[[Request], list[Forecast]]] = {
    "linear": lambda request: (linear_with_noise if request.prior.noise.sources else linear)(
        request
    ),
    "unscented": unscented,
    "second-order": second_order,
    "mixture": mixture,
}
MAX_COMPONENTS = 128
_MOST_COMPONENTS = 10_000


@follows_arrays
def propagate_uncertainty(
    model: Model,
    initial: Gaussian | Forecast,
    times: Any,
    elements: str | None = None,
    method: str | None = None,
    *,
    t0: ArrayLike | None = None,
    components: int | None = None,
    max_components: int = MAX_COMPONENTS,
    tolerance: ArrayLike = TOLERANCE,
) -> Forecast:
    """Propagate the distribution `initial`, at `t0`, to the `times`.

    It works under `jit` and `vmap`, and has first derivatives in both modes. Those of a mixture
    hold the direction of its split fixed.

    Args:
        model: the forces.
        initial: a Gaussian in any element set, with or without uncertain parameters and noise.
            Or a forecast, to go on from one of its times with its shape and all of those. Noise
            that varies in time needs the linear method.
        times: (T,) seconds from the epoch: of either sign, in any order, repeats allowed.
        elements: the set in which the distribution is carried. See `convert`. By default
            "geqoe", or that of the forecast.
        method: "linear", the paper's; "unscented", a Gaussian fitted to sigma points;
            "second-order", a quadratic map; or "mixture", of Gaussians each carried linearly.
            By default "linear", or that of the forecast.
        t0: the time of `initial`: by default zero, or that of a forecast at one time. See
            `propagate`.
        components: the size of a mixture. By default, enough to stay realistic over the `times`.
            It must be given under a JAX transformation.
        max_components: the most that the default may take. If it is too few, there is a warning.
        tolerance: the relative error allowed in a step of the integration.

    Raises:
        StateError, SpanError: as `propagate` does, for the mean.
    """
    usual = "geqoe", "linear"
    if isinstance(initial, Forecast):
        initial = one_time(initial, t0)
        usual = initial.elements, initial.method
    elements = usual[0] if elements is None else elements
    method = usual[1] if method is None else method
    options = components, max_components, tolerance, 0.0 if t0 is None else t0
    request = as_request(model, initial, times, (elements,), method, *options)
    if isinstance(request.prior, Continued):
        (forecast,) = METHODS[method](request._replace(times=shifted(request.prior, request.times)))
        forecast = joined(request.prior, request.times, forecast)
    else:
        (forecast,) = METHODS[method](request)
    warn_of_failures(forecast)
    return forecast


def as_request(
    model: Model,
    initial: Any,
    times: Any,
    elements: tuple[str, ...],
    method: Any,
    components: Any,
    max_components: Any,
    tolerance: Any = TOLERANCE,
    t0: Any = 0.0,
) -> Request:
    """Check the arguments of a forecast."""
    for name in elements:
        chart(name)
    if not isinstance(method, str) or method not in METHODS:
        raise unknown_name("method", method, METHODS)
    most = _as_size(max_components, "max_components")
    if components is not None:
        components = _as_size(components, "components")
    if method != "mixture" and (components is not None or most != MAX_COMPONENTS):
        raise GeqoeError(f'The {method} method has no components. Add method="mixture".')
    times = as_output_times(model, times)
    if isinstance(initial, Forecast):
        prior = as_continued(model, initial, method, components)
    else:
        prior = as_prior(model, initial, t0)
    if prior.noise.sources and method != "linear":
        raise GeqoeError(
            f"The {method} method does not carry process noise. Use the linear method, or a cloud "
            "from propagate_samples."
        )
    return Request(model, prior, times, elements, tolerance, components, most)


def _as_size(value: Any, name: str) -> int:
    if as_count(value, name) > _MOST_COMPONENTS:
        raise GeqoeError(f"{name} is {value:,}, and the limit is {_MOST_COMPONENTS:,}.")
    return int(value)
