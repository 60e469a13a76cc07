"""Distributions and models go to other processes, as multiprocessing sends them."""

import functools
import pickle
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import geqoe_jax as gq
from geqoe_jax.forces import selector

PLAIN = gq.Gaussian([7000.0, 0, 0, 0, 4.5, 6.1], np.diag([1e-2] * 3 + [1e-8] * 3))
MODEL = gq.Model(398600.4415, forces=[gq.TangentialThrust(1e-7), gq.Drag(2.2, 3.0, 100.0)])
LAST = -1


def by_name(model, name):
    return getattr(model.forces[LAST], name)


def enclosing(index):
    return lambda m: m.forces[index].coefficient


@pytest.mark.parametrize(
    "where",
    [
        lambda m: m.forces[-1].coefficient,
        lambda m, index=1, *, name="coefficient": getattr(m.forces[index], name),
        lambda m: [f.coefficient for f in m.forces if isinstance(f, gq.Drag)],
        lambda m: by_name(m, "coefficient"),
        functools.partial(by_name, name="coefficient"),
        enclosing(1),
    ],
)
def test_parameters_survive(where):
    initial = PLAIN.with_parameters(where, sigma=0.22)
    back = pickle.loads(pickle.dumps(initial))
    assert jax.tree.leaves(back.parameters[0][0](MODEL)) == [2.2]
    assert_array_equal(back.parameter_covariance, initial.parameter_covariance)


def test_another_process_draws_the_same():
    initial = PLAIN.with_parameters(enclosing(1), sigma=0.22)
    initial = initial.with_parameters(lambda m: m.forces[0].acceleration, sigma=1e-8)
    code = (
        "import pickle, sys, jax, geqoe_jax; model, initial = pickle.load(sys.stdin.buffer); "
        "pickle.dump(initial.draw(model, jax.random.key(1), 3), sys.stdout.buffer)"
    )
    sent = pickle.dumps((MODEL, initial))
    child = subprocess.run(
        [sys.executable, "-c", code], input=sent, capture_output=True, check=True
    )
    states, (where, values) = pickle.loads(child.stdout)
    expected = initial.draw(MODEL, jax.random.key(1), 3)
    assert_array_equal(states, expected[0])
    assert_array_equal(values, expected[1][1])
    assert where(MODEL) == [2.2, 1e-7]


def test_an_earth_model_survives():
    forces = [gq.Drag(2.2, 3.0, 100.0), gq.RadiationPressure(1.3, 3.0, 100.0)]
    model = gq.earth_model(gq.Epoch.parse("2024-03-01"), 60.0, forces=forces, tide=True)
    back = pickle.loads(pickle.dumps(model))
    assert repr(back) == repr(model)
    jax.tree.map(assert_array_equal, back, model)


def test_what_cannot_travel_is_named():
    lock = threading.Lock()
    with pytest.raises(gq.GeqoeError, match=r"cannot be pickled.*lock"):
        pickle.dumps(PLAIN.with_parameters(lambda m: lock and m.mu, sigma=1.0))
    with pytest.raises(gq.GeqoeError, match="cpython-27"):
        selector._load("cpython-27", b"")
