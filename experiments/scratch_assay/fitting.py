"""Solve a law from a first measurement, score it, and fit it, by the protocol of the paper."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from assays import Assays
from flax import nnx
from jax import Array
from laws import Law

import fedjax

NODES = 200
LEARNING_RATE = 0.1


def predict(law: Law, first: Array, assays: Assays, max_step: float | None = None) -> Array:
    """The densities at the assays' times and positions, from the `first` measurement.

    `max_step` serves only to check the result with far shorter steps.
    """
    nodes, spacing = np.linspace(assays.positions[0], assays.positions[-1], NODES, retstep=True)
    # The first and last nodes lie on the insulated ends, so their cells are half as wide.
    mass = np.r_[0.5, np.ones(NODES - 2), 0.5]
    return fedjax.simulate(
        jnp.interp(nodes, assays.positions, first),
        assays.times,
        diffusivity=lambda u, t: law.delay(t) * law.diffusivity(u),
        source=lambda u, t: law.delay(t) * law.growth(u) * u,
        observe=lambda u: jnp.interp(assays.positions, nodes, u),
        mass=mass,
        spacing=spacing,
        max_step=max_step,
    )


def error(predicted: Array, measured: Array) -> Array:
    """The paper's error, whose weights allow for more noise where there are more cells."""
    residuals = (predicted - measured) / jnp.maximum(predicted, 1) ** 0.2
    return jnp.mean(residuals**2, axis=(-2, -1))


def fitter(law: Law, assays: Assays, steps: int) -> Callable[[Array], Law]:
    """A function that fits a copy of `law` to densities of shape (times, positions)."""
    structure, start = nnx.split(law)
    optimiser = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, steps), b2=0.95)

    def loss(weights: Any, measured: Array) -> Array:
        predicted = predict(nnx.merge(structure, weights), measured[0], assays)
        # The logarithm keeps the gradient's size steady while the error falls.
        return jnp.log(error(predicted, measured))

    @jax.jit
    def fitted(measured: Array) -> Any:
        def step(_: Array, state: Any) -> Any:
            weights, moments = state
            updates, moments = optimiser.update(jax.grad(loss)(weights, measured), moments)
            return optax.apply_updates(weights, updates), moments

        return jax.lax.fori_loop(0, steps, step, (start, optimiser.init(start)))[0]

    return lambda measured: nnx.merge(structure, fitted(measured))
