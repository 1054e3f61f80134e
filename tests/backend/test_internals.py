"""One test for each use of what JAX and Linen do not promise. A failure names what has changed."""

import inspect

import flax.linen as nn
import jax
import jax.numpy as jnp
import pytest
from flax.core import Scope, lift
from jax import lax

from fedjax._core import jax_internals


def test_a_jaxprs_constants_can_become_arguments():
    weights = jnp.arange(3.0)
    program = jax.make_jaxpr(lambda x: weights * x)(weights)
    jaxpr, constants = jax_internals.open_program(program)
    assert jax_internals.is_program(program)
    assert jax_internals.is_program(jaxpr)
    assert len(constants) == 1
    assert jax_internals.run_jaxpr(jaxpr, 2 * weights, weights)[0].tolist() == [0, 2, 8]


def test_a_rule_can_stand_in_for_an_operation_inside_a_jitted_call():
    def rule(operation, operands):
        return [2 * operands[0]] if operation.primitive.name == "sin" else None

    program = jax.make_jaxpr(lambda x: 1 + jax.jit(jnp.sin)(x))(0.0)
    assert jax_internals.interpret(program, rule, jnp.asarray, 3.0) == [7]


def test_the_operations_inside_a_loop_can_be_listed():
    program = jax.make_jaxpr(lambda x: lax.while_loop(lambda x: x < 1, jnp.exp, x))(0.0)
    assert {"while", "lt", "exp"} <= jax_internals.primitives_in(program)


@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_a_custom_derivative_is_a_primitive_with_a_call_jaxpr(kind):
    function = kind(lambda x: 2 * x)
    if kind is jax.custom_jvp:
        function.defjvps(lambda tangent, *_: tangent)
    else:
        function.defvjp(lambda x: (2 * x, None), lambda _, cotangent: (cotangent,))
    (equation,) = jax.make_jaxpr(function)(1.0).eqns
    assert jax_internals.is_program(jax_internals.without_derivative_rule(equation)["call_jaxpr"])


@pytest.mark.parametrize(
    ("transform", "order"),
    [
        (lambda f: f, 0),
        (jax.grad, 1),
        (jax.jacfwd, 1),
        (jax.hessian, 2),
        (lambda f: jax.grad(jax.grad(jax.grad(f))), 3),
        (jax.jit, None),
        (lambda f: jax.jit(jax.grad(f)), None),
    ],
)
def test_traces_have_known_names_and_a_parent_trace(transform, order):
    seen = []
    transform(lambda x: seen.append(jax_internals.pending_derivatives()) or x**4)(1.0)
    assert seen == [order]


def test_a_named_axis_is_a_named_axis_effect():
    program = jax.make_jaxpr(lambda x: lax.pmean(x, "i"), axis_env=[("i", 2)])(1.0)
    assert [jax_internals.names_an_axis(effect) for effect in program.effects] == [True]


def test_checkify_rebinds_a_call_jaxpr_with_subfuns():
    assert jax_internals.checkify_looks_inside()


def test_linen_has_lift_direct_transform():
    parameters = inspect.signature(nn.transforms.lift_direct_transform).parameters
    assert list(parameters)[:3] == ["transform", "targets", "mdl"]


def test_linen_has_lift_pack():
    filters = {"in_variable_filters", "out_variable_filters", "rng_filters"}
    assert filters <= inspect.signature(lift.pack).parameters.keys()


def test_a_linen_scope_has_rng_counters():
    scope = Scope({}, {"dropout": jax.random.key(0)})
    scope.make_rng("dropout")
    assert scope.rng_counters == {"dropout": 1}


def test_a_linen_module_has_a_scope_that_says_what_is_mutable():
    assert nn.Dense(1).scope is None
    assert not nn.Dense(1).bind({}).scope.mutable
    assert nn.Dense(1).bind({}, mutable=True).scope.mutable
