"""Random stacks of transformations, each compared with Python loops over the portable path.

Run as a script, it has XLA's default flags: `make test-deep` does so for 20 minutes.
"""

import argparse
import contextlib
import functools
import itertools
import random
import time
import traceback
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from transformations.subjects import draw_subject

from fedjax._backend import blocking, cpu
from fedjax._backend.accelerator import Accelerator

# Each transformation maps `ours(u, p)`, its twin `loops(u, p)` and their arguments to new ones.


def _vmap(pick, ours, loops, arguments, size):
    axes = pick((0, None), (None, 0), (0, 0), (-1, None), (-1, 0), (None, -1))
    out_axis = pick(0, -1)

    def looped(*arguments):
        def sample(i):
            pairs = zip(arguments, axes, strict=True)
            return [x if axis is None else jnp.moveaxis(x, axis, 0)[i] for x, axis in pairs]

        return jnp.stack([loops(*sample(i)) for i in range(size)], out_axis)

    def batch(x, axis):
        flipped = [x if i % 2 else np.flip(x) for i in range(size)]
        return np.stack([x * (1 - i / 20) for i, x in enumerate(flipped)], axis)

    arguments = [x if a is None else batch(x, a) for x, a in zip(arguments, axes, strict=True)]
    return jax.vmap(ours, axes, out_axis), looped, arguments


def _pattern(like, frequency):
    return np.cos(frequency * np.arange(like.size)).reshape(like.shape).astype(like.dtype)


def _flat(tree):
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])


def _grad(pick, ours, loops, arguments, _):
    which = pick(0, 1, (0, 1))

    def transform(f):
        def loss(*arguments):
            result = f(*arguments)
            return jnp.sum(_pattern(result, 0.7) * result**2) / result.size**0.5, result

        return lambda *arguments: _flat(jax.grad(loss, which, has_aux=True)(*arguments))

    return transform(ours), transform(loops), arguments


def _jvp(pick, ours, loops, arguments, _):
    def transform(f):
        return lambda u, p: _flat(jax.jvp(f, (u, p), (_pattern(u, 1.3), _pattern(p, 1.1))))

    return transform(ours), transform(loops), arguments


def _jacrev(pick, ours, loops, arguments, _):
    def moments(f, *arguments):
        result = f(*arguments)
        return jnp.stack([jnp.sum(_pattern(result, k) * result) for k in (0.3, 0.9)])

    def looped(*arguments):
        values, pull_back = jax.vjp(functools.partial(moments, loops), *arguments)
        rows = [pull_back(row) for row in jnp.eye(2, dtype=values.dtype)]
        return _flat([jnp.stack(parts) for parts in zip(*rows, strict=True)])

    jacobian = jax.jacrev(functools.partial(moments, ours), (0, 1))
    return lambda *arguments: _flat(jacobian(*arguments)), looped, arguments


def _scan(pick, ours, loops, arguments, _):
    def scanned(u, p):
        return jax.lax.scan(lambda c, _: ((c[0] ** 2, 0.95 * c[1]), ours(*c)), (u, p), length=2)[1]

    return scanned, lambda u, p: jnp.stack([loops(u, p), loops(u**2, 0.95 * p)]), arguments


def _jit(pick, ours, loops, arguments, _):
    return jax.jit(ours), loops, arguments


def _checkpoint(pick, ours, loops, arguments, _):
    return jax.checkpoint(ours), loops, arguments


_DERIVATIVES = _grad, _jvp, _jacrev
_TRANSFORMATIONS = (*[_vmap] * 4, _grad, *_DERIVATIVES, _scan, _jit, _checkpoint)


@contextlib.contextmanager
def _tactics(accelerator=False, **limits):
    """With `accelerator`, the CPU runs the program that a GPU or a TPU would get."""
    jax.clear_caches()
    choice = (lambda *_, **__: Accelerator()) if accelerator else cpu.cpu_backend
    block_bytes = limits.pop("BLOCK_BYTES", blocking.BLOCK_BYTES)
    with (
        mock.patch.multiple(cpu, cpu_backend=choice, **limits),
        mock.patch.object(blocking, "BLOCK_BYTES", block_bytes),
    ):
        yield
    jax.clear_caches()


def check(seed, deep=False):
    """Draw one stack and compare it. Only a `deep` one may be large, or differentiate thrice.

    From 100 on, every fourth seed tests `simulate`.
    """
    rng = random.Random(seed)

    def pick(*options):
        return rng.choice(options)

    large = deep and rng.random() < 0.08
    stack = [pick(*_TRANSFORMATIONS) for _ in range(pick(1, 2) if large else pick(2, 3, 3))]
    while (order := sum(step in _DERIVATIVES for step in stack)) > (1 if large else 2 + deep):
        stack[rng.randrange(len(stack))] = _vmap
    function, u, words = draw_subject(pick, large, simulates=seed >= 100 and seed % 4 == 0)
    dtype = np.float32 if order < 2 and pick(True, False) else np.float64
    # A small cache makes modest arrays cross the sizes at which blocks and strips begin.
    cache = blocking.BLOCK_BYTES if large else pick(blocking.BLOCK_BYTES, 100_000)
    ours = functools.partial(function, derivative=pick("reversed", "reversed", "reversed", "plain"))
    loops = jax.jit(functools.partial(function, derivative="plain"))
    arguments = [u, np.array(0.9)]
    for step, size in zip(stack, rng.sample([2, 3, 4], 3), strict=False):
        ours, loops, arguments = step(pick, ours, loops, arguments, size)
    ours = pick(jax.jit, jax.jit, lambda f: f)(ours)
    accelerator = pick(False, False, False, True)
    names = " of ".join(step.__name__[1:] for step in reversed(stack))
    words = f"seed {seed}: {names} of {words}; {np.dtype(dtype)} {u.shape}, "
    words += "accelerator" if accelerator else f"cache {cache}"

    with jax.enable_x64(dtype is np.float64):
        arguments = [jnp.asarray(x, dtype) for x in arguments]
        try:
            with _tactics(accelerator, BLOCK_BYTES=cache, GROUP_BYTES=cache // 12):
                result = np.asarray(ours(*arguments))
            with _tactics(MIN_VALUES=np.inf):
                expected = np.asarray(loops(*arguments))
        except Exception as error:
            error.add_note(words)
            raise
    assert (result.shape, result.dtype) == (expected.shape, expected.dtype), words
    error = np.abs(result - expected).max() / np.abs(expected).max()
    assert error <= (1e-9 if dtype is np.float64 else 3e-4), f"{words}: off by {error:.1e}"
    return words


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", help="by default, from --first onwards")
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("--minutes", type=float, default=20)
    options = parser.parse_args()
    end, outcomes = time.monotonic() + 60 * options.minutes, []
    for seed in options.seeds or itertools.count(options.first):
        try:
            print(check(seed, deep=seed >= 1000), flush=True)
            outcomes.append(True)
        except Exception:
            print(f"FAILED seed {seed}\n{traceback.format_exc(limit=-6)}", flush=True)
            outcomes.append(False)
        if time.monotonic() > end:
            break
    print(f"{outcomes.count(True)} stacks agreed, and {outcomes.count(False)} did not")
    raise SystemExit(not all(outcomes))


if __name__ == "__main__":
    main()
