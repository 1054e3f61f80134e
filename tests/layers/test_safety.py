import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import random
from helpers import assert_finite, slow
from layer_cases import NNX, functional, randomised

X = (random(1, 8, 8, 2) - 0.5).astype(np.float32)


@pytest.mark.parametrize("name", [name if name == "default" else slow(name) for name in NNX])
def test_no_parameters_can_raise_the_norm(name):
    apply, tree = functional(NNX[name]())
    optimiser = optax.adam(100.0)

    @jax.jit
    def step(tree, state):
        def reward_for_growing(tree):
            result = apply(tree, X)
            return -jnp.sum(result * (X + jnp.roll(X, 1, 1))), result

        gradient, result = jax.grad(reward_for_growing, has_aux=True)(tree)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(tree, updates), state, result

    state = optimiser.init(tree)
    results = [step(randomised(tree, 10.0**power, power), state)[2] for power in (1, 2, 4, 8, 30)]
    for _ in range(20):
        tree, state, result = step(tree, state)
        results.append(result)
    assert_finite((tree, results))
    assert max(map(np.linalg.norm, results)) <= np.linalg.norm(X) * (1 + 1e-5)
