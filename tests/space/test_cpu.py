"""The packed and blocked loops give the values of the portable one."""

import jax
import numpy as np
import pytest
from cases import gram, random
from helpers import assert_close

import fedjax
from fedjax._space import cpu


def with_gradient(u, g):
    value, pull_back = jax.vjp(lambda u, g: fedjax.diffuse(u, 14, diffusivity=g, cycles=1), u, g)
    return value, pull_back(u)


def fused_fsi(u, g):
    model = fedjax.PeronaMalik(0.3, gradient="directional")
    return fedjax.diffuse(
        u, 20, diffusivity=model, method="fsi", cycles=3, fidelity=g, max_fidelity=1
    )


def batch_of_tensors(u, g):
    tensor = fedjax.Tensor(gram(random(*u.shape, 2, 2)))
    return jax.vmap(lambda u: fedjax.diffuse(u, 3, diffusivity=tensor, cycles=1))(
        np.arange(5.0)[:, None, None] * u[None]
    )


@pytest.mark.parametrize(
    ("function", "shape", "block_bytes"),
    [
        (with_gradient, (37, 41), 1 << 30),
        (with_gradient, (1500, 21), 300_000),
        (with_gradient, (12, 11, 13), 1 << 30),
        (fused_fsi, (1500, 21), 150_000),
        (batch_of_tensors, (37, 41), 160_000),
    ],
)
def test_layout_and_blocks_change_no_value(function, shape, block_bytes, monkeypatch, x64):
    def run():
        jax.clear_caches()
        return jax.jit(function)(random(*shape), random(*shape, seed=1))

    cuts, cut = [], cpu._cut
    monkeypatch.setattr(cpu, "BLOCK_BYTES", block_bytes)
    monkeypatch.setattr(cpu, "_cut", lambda *arguments: cuts.append(1) or cut(*arguments))
    packed = run()
    assert bool(cuts) == (block_bytes < 1 << 30 and jax.device_count() == 1)
    monkeypatch.setattr(cpu, "MIN_PIXELS", np.inf)
    assert_close(packed, run(), 1e-11)
