import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import random
from helpers import assert_close, slow, temporary_bytes

import fedjax

P = np.array([0.7, 0.4, 2.5])


def fixed_operator(p, derivative):
    g = p[1] * random(7, seed=1)
    return fedjax.diffuse(
        p[0] * random(7), p[2], diffusivity=g, max_time=3, cycles=1, derivative=derivative
    )


def nonlinear_closure(p, derivative):
    def g(u):
        return 1 / (1 + p[1] * u**2)

    return fedjax.diffuse(
        p[0] * random(7), p[2], diffusivity=g, max_time=3, cycles=2, derivative=derivative
    )


def summed(f):
    return lambda p: jnp.sum(f(p) ** 3)


def mapped(f):
    return lambda p: jax.vmap(f)(jnp.stack([p, 0.9 * p]))


def scanned(f):
    return lambda p: jax.lax.map(jax.checkpoint(f), jnp.stack([p, 0.9 * p]))


TRANSFORMATIONS = {
    "jvp": lambda f: lambda p: jax.jvp(f, (p,), (p,)),
    "jacfwd": jax.jacfwd,
    "jacrev": jax.jacrev,
    "hessian": lambda f: jax.hessian(summed(f)),
    "grad of grad": lambda f: jax.grad(summed(jax.grad(summed(f)))),
    "vmap outside grad": lambda f: mapped(jax.grad(summed(f))),
    "vmap inside grad": lambda f: jax.grad(summed(mapped(f))),
    "checkpoint in a scan": lambda f: jax.grad(summed(scanned(f))),
}


@pytest.mark.parametrize("function", [fixed_operator, slow(nonlinear_closure)])
@pytest.mark.parametrize("transform", TRANSFORMATIONS.values(), ids=TRANSFORMATIONS)
def test_every_transformation_agrees_with_plain_autodiff(function, transform, x64):
    ours, plain = (
        jax.jit(transform(functools.partial(function, derivative=derivative)))(P)
        for derivative in ("reversed", "plain")
    )
    assert_close(ours, plain, 1e-10)


def test_a_captured_tracer_does_not_leak():
    with jax.checking_leaks():
        loss = summed(functools.partial(nonlinear_closure, derivative="reversed"))
        assert jax.eval_shape(jax.grad(loss), P).shape == P.shape


def test_the_gradient_in_each_entry_of_a_matrix(x64):
    matrix = np.array([[-1.0, 1, 0], [1, -2, 1], [0, 1, -1]])

    def gradient(derivative):
        evolve = functools.partial(fedjax.evolve, tau_max=0.5, cycles=1, derivative=derivative)
        return jax.grad(lambda a: evolve(a, random(3), 3.0)[0])(matrix)

    assert_close(gradient("reversed"), gradient("plain"), 1e-12)


def test_a_long_checkpointed_loop_agrees_with_plain_autodiff(x64):
    def gradient(derivative):
        def loss(contrast):
            model = fedjax.PeronaMalik(contrast)
            options = {"method": "fsi", "cycles": 1, "derivative": derivative}
            return fedjax.diffuse(random(20), fedjax.cycle_time(23), diffusivity=model, **options)[
                0
            ]

        return jax.grad(loss)(0.2)

    assert_close(gradient("reversed"), gradient("plain"), 1e-10)


def cycle_gradient(n, **options):
    time = fedjax.cycle_time(n, tau_max=0.25, kernel=options.get("kernel", "box"))

    def loss(u, g):
        return jnp.sum(fedjax.diffuse(u, time, diffusivity=g, cycles=1, **options) ** 2)

    return jax.grad(loss, (0, 1))


def images_held(gradient, size=512):
    image = jax.ShapeDtypeStruct((size, size), jnp.float32)
    return temporary_bytes(gradient, image, image) / (4 * size * size)


@pytest.mark.parametrize("n", [10, 1000])
def test_a_cycle_takes_constant_memory(n):
    assert images_held(cycle_gradient(n)) <= 16


def test_plain_autodiff_stores_every_step():
    assert 100 < images_held(cycle_gradient(100, derivative="plain")) < 120


def test_checkpointed_memory_grows_as_the_square_root():
    assert images_held(cycle_gradient(900, kernel="binomial")) <= 2 * 30 + 20


@pytest.mark.slow
def test_a_further_cycle_takes_at_most_three_images():
    def held(cycles):
        def loss(u, contrast):
            model = fedjax.PeronaMalik(contrast[0, 0])
            return jnp.sum(fedjax.diffuse(u, 10 * cycles, diffusivity=model, cycles=cycles) ** 2)

        return images_held(jax.grad(loss, (0, 1)))

    assert held(6) - held(2) <= 3 * 4


@pytest.mark.slow
def test_float32_gradients_are_accurate_after_200_steps(x64, optimised):
    u, g = random(128, 128), random(128, 128, seed=1)
    exact = cycle_gradient(200)(u, g)
    rounded = cycle_gradient(200)(u.astype(np.float32), g.astype(np.float32))
    for ours, theirs in zip(rounded, exact, strict=True):
        assert np.linalg.norm(ours - theirs) <= 1e-3 * np.linalg.norm(theirs)


def test_the_program_does_not_grow_with_steps_or_cycles():
    def lines(n, cycles):
        time, model = cycles * fedjax.cycle_time(n), fedjax.PeronaMalik(0.1)
        run = functools.partial(fedjax.diffuse, time=time, cycles=cycles, diffusivity=model)
        return jax.jit(run).lower(np.zeros(64)).as_text().count("\n")

    assert lines(500, 200) <= lines(5, 2)
