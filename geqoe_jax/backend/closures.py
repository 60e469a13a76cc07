"""Making explicit what a function closes over, so that a derivative rule can see it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Var

from geqoe_jax.backend.fusion import FENCE, FUSED


def hoist(function: Callable, *args: Any) -> tuple[Callable, list, Any]:
    """`function` with all that it closes over as a first argument; those values; its output.

    It is traced once, for arguments like `args`. A fenced or fused value that depends on no
    argument is computed now, and counts as closed over: a loop does not then repeat it.
    """
    traced, output = jax.make_jaxpr(function, return_shape=True)(*args)
    (before, jaxpr), structure = _split(traced.jaxpr), jax.tree.structure(output)

    @jax.jit  # so that each transformation of it is traced once
    def pure(constants: list, *args: Any) -> Any:
        return structure.unflatten(jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(args)))

    return pure, [jnp.asarray(x) for x in jax.core.eval_jaxpr(before, traced.consts)], output


def _split(jaxpr: Jaxpr) -> tuple[Jaxpr, Jaxpr]:
    """What can be done before the arguments are known; and the rest, which takes its results."""
    varying, known, rest, stored = set(jaxpr.invars), [], [], list(jaxpr.constvars)
    for equation in jaxpr.eqns:
        if equation.effects or varying & _variables(equation.invars):
            varying.update(equation.outvars)
            rest.append(equation)
            continue
        known.append(equation)
        if equation.primitive in (FENCE, FUSED):
            stored += equation.outvars
        else:
            rest.append(equation)
    rest, used = _needed(rest, jaxpr.outvars)
    stored = [variable for variable in stored if variable in used]
    info = jaxpr.debug_info.with_unknown_names()
    before = Jaxpr(jaxpr.constvars, [], stored, _needed(known, stored)[0], debug_info=info)
    return before, jaxpr.replace(constvars=stored, eqns=rest)


def _needed(equations: list, outputs: list) -> tuple[list, set[Var]]:
    """The equations that the outputs depend on, and the variables that they read."""
    kept, used = [], _variables(outputs)
    for equation in reversed(equations):
        if equation.effects or not used.isdisjoint(equation.outvars):
            kept.append(equation)
            used |= _variables(equation.invars)
    return kept[::-1], used


def _variables(atoms: list) -> set[Var]:
    return {atom for atom in atoms if isinstance(atom, Var)}
