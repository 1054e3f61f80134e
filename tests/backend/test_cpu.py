"""The packed and blocked loops give the values of the portable one."""

import jax
import numpy as np
import pytest
from cases import gram, random
from helpers import assert_close

import fedjax
from fedjax._backend import accelerator, blocking, cpu, cpu_packing
from fedjax._backend.accelerator import Accelerator

ON_ONE_CPU = [device.platform for device in jax.devices()] == ["cpu"]


def test_a_kernel_may_read_an_array_both_before_and_after_it_is_materialized():
    def smoothed(u, materialize):
        x = jax.numpy.where(u > 0.2, u, 0)
        rows = cpu_packing.FlatRows((19, 80), (False, False), False)
        y, factor = materialize(x), materialize(x * u).mean()
        return rows.shift(materialize(rows.shift(y, (-1, 0)) - y + factor * x), (0, 1)) + u

    def repeated(u, materialize):
        return jax.lax.fori_loop(0, 3, lambda _, u: smoothed(u, materialize), u)

    u, run = np.float32(random(1, 21, 80)), jax.jit(repeated, static_argnums=1)
    assert_close(run(u, cpu.Cpu().materialize), run(u, lambda x: x), 1e-6)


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


def second_derivatives(u, g):
    def loss(scale):
        return fedjax.diffuse(u, 8, diffusivity=scale * g, cycles=2).var()

    return jax.hessian(loss)(0.9), jax.grad(jax.grad(loss))(0.9)


def transposed_sweep(u, g):
    def sweep(u):
        return jax.vmap(lambda g: fedjax.diffuse(u, 4, diffusivity=g))(g[None] * random(2, 1))

    return sweep(u), jax.linear_transpose(sweep, u)(random(2, *u.shape))


@pytest.mark.parametrize(
    ("function", "shape", "block_bytes"),
    [
        (with_gradient, (37, 41), 1 << 30),
        (with_gradient, (6000, 21), 1_800_000),
        (with_gradient, (12, 11, 13), 1 << 30),
        (fused_fsi, (1500, 21), 1 << 30),
        (batch_of_tensors, (37, 41), 160_000),
        (second_derivatives, (1100,), 1 << 30),
        (transposed_sweep, (1100,), 1 << 30),
    ],
)
def test_layout_and_blocks_change_no_value(function, shape, block_bytes, monkeypatch, x64):
    def run():
        jax.clear_caches()
        return jax.jit(function)(random(*shape), random(*shape, seed=1))

    def spy(run, length, most, axis):
        cuts.append(most < length)
        return in_blocks(run, length, most, axis)

    cuts, in_blocks = [], blocking.in_blocks
    monkeypatch.setattr(blocking, "BLOCK_BYTES", block_bytes)
    monkeypatch.setattr(cpu, "GROUP_BYTES", block_bytes // 8)
    monkeypatch.setattr(blocking, "in_blocks", spy)
    packed = run()
    assert any(cuts) == (block_bytes < 1 << 30 and ON_ONE_CPU)
    monkeypatch.setattr(cpu, "MIN_VALUES", np.inf)
    assert_close(packed, run(), 1e-11)


@pytest.mark.slow
def test_the_accelerators_form_of_many_channels_changes_no_value(monkeypatch, x64):
    def loss(u):
        model = fedjax.PeronaMalik(0.3, presmooth=0.5)
        options = {"diffusivity": model, "valid": random(5, 6) > 0.2, "channel_axis": -1}
        return (fedjax.diffuse(u, np.linspace(1, 3, 16), cycles=2, **options) ** 2).sum()

    plain = jax.jit(jax.value_and_grad(loss))(random(5, 6, 16))
    jax.clear_caches()
    monkeypatch.setattr(cpu, "cpu_backend", lambda *_: Accelerator())
    assert_close(jax.jit(jax.value_and_grad(loss))(random(5, 6, 16)), plain, 1e-11)


def batch_loss(us, contrast):
    model = fedjax.PeronaMalik(contrast)
    return (jax.vmap(lambda u: fedjax.diffuse(u, 2, diffusivity=model, cycles=2))(us) ** 2).sum()


@pytest.mark.parametrize("backend", [accelerator.OneAccelerator(), accelerator.OneGpu()], ids=str)
@pytest.mark.slow
def test_an_accelerators_groups_change_no_value(backend, monkeypatch, x64):
    us, gradient = random(5, 4, 6), jax.value_and_grad(batch_loss, (0, 1))
    plain = jax.jit(gradient)(us, 0.3)
    jax.clear_caches()
    monkeypatch.setattr(accelerator, "GROUP_VALUES", 2 * us[0].size)
    monkeypatch.setattr(cpu, "cpu_backend", lambda *_: backend)
    lowered = jax.jit(gradient).lower(us, 0.3)
    assert "tensor<3x1x4x6xf64>" in lowered.as_text()  # Two groups of three, which overlap.
    assert_close(lowered.compile()(us, 0.3), plain, 1e-11)


@pytest.mark.slow
def test_a_batch_that_runs_in_groups_exports_for_every_platform():
    types = jax.ShapeDtypeStruct((40, 512, 512), np.float32), np.float32(0.3)
    exported = jax.export.export(jax.jit(jax.grad(batch_loss)), platforms=["cpu", "cuda", "tpu"])(
        *types
    )
    assert jax.export.deserialize(exported.serialize()).out_avals[0].shape == (40, 512, 512)
