"""Linear diffusion to a tolerance, beside the two forms that research scripts write by hand.

Each sample has a time of its own. The times are for a batch, and its gradient in images and times.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from measure import compiled, median_times, milliseconds, table
from scipy import fft

import fedjax

# The shape (batch, *spatial, channels), and the longest time.
BATCHES = [
    ((64, 32, 32, 3), 288),
    ((16, 64, 64, 3), 1058),
    ((16, 32, 32, 64), 8),
    ((16, 14, 14, 192), 8),
    ((8, 256, 256, 3), 8192),
    ((2, 512, 512, 1), 50),
    ((32, 128, 64), 50),
    ((4, 32, 32, 32, 2), 50),
]


def cosines(n: int) -> tuple[np.ndarray, np.ndarray]:
    """An axis's modes as rows, and how fast each decays."""
    rates = 4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2
    return fft.dct(np.eye(n, dtype=np.float32), norm="ortho").T, rates.astype(np.float32)


def along_each_axis(matrices: list[Any], u: Any) -> Any:
    old, new = "xyz"[: len(matrices)], "ijk"[: len(matrices)]
    inputs = [f"{new[0]}{old[0]}", f"{old}c", *map("".join, zip(new[1:], old[1:], strict=True))]
    return jnp.einsum(f"{','.join(inputs)}->{new}c", matrices[0], u, *matrices[1:])


def in_the_basis(u: Any, t: Any) -> Any:
    bases, rates = zip(*map(cosines, u.shape[:-1]), strict=True)
    decay = jnp.exp(-t * sum(np.ix_(*rates)))
    if u.ndim == 3:  # With the channels first, these are plain matrix products.
        spectrum = bases[0] @ jnp.moveaxis(u, -1, 0) @ bases[1].T
        return jnp.moveaxis(bases[0].T @ (decay * spectrum) @ bases[1], 0, -1)
    spectrum = decay[..., None] * along_each_axis(list(bases), u)
    return along_each_axis([basis.T for basis in bases], spectrum)


def by_kernels(u: Any, t: Any) -> Any:
    axes = map(cosines, u.shape[:-1])
    return along_each_axis([(basis.T * jnp.exp(-t * rates)) @ basis for basis, rates in axes], u)


def linear() -> None:
    rows = []
    for shape, longest in BATCHES:
        x = np.random.default_rng(0).standard_normal(shape, np.float32)
        times = np.linspace(0, longest, shape[0], dtype=np.float32)
        ours = partial(fedjax.diffuse, max_time=longest, channel_axis=-1)
        ways = {
            "fedjax": partial(ours, tolerance=1e-5),
            "basis": in_the_basis,
            "kernels": by_kernels,
            "cycles": ours,
        }

        def gradient(way: Any) -> Any:
            return jax.grad(lambda u, t: (jax.vmap(way)(u, t) ** 2).sum(), (0, 1))

        found = median_times({k: compiled(gradient(f), x, times) for k, f in ways.items()})
        ratio = found["fedjax"] / min(found["basis"], found["kernels"])
        name = "×".join(map(str, shape))
        rows.append([name, f"{longest:,}", *map(milliseconds, found.values()), f"{ratio:.2f}×"])
    header = "`tolerance=1e-5`", "In the basis", "One kernel per axis", "No tolerance"
    table("Linear diffusion", ["Batch", "Longest time", *header, "Over the better by hand"], rows)
