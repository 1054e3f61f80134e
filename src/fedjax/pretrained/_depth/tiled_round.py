"""One round on a large scene, with the result of a round in one piece but far less memory.

Tiles cannot be completed one by one: a pixel's nearest samples may be far outside its tile, and
diffusion reaches further than the U-Net. So the round has three steps, one after the other.

1. The U-Net runs on tiles, whose halo covers all that it can see.
2. Its outputs are now known at every sample, so the proposals and the links follow, again in tiles.
3. Diffusion runs on much larger tiles. With links of at most 1 and a fidelity of at least f, a
   pixel's influence falls by a factor e every 1 / √f = 100 pixels or sooner. The halo is wider.
"""

import functools
import logging
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from fedjax.pretrained._depth.attention import Neighbourhood
from fedjax.pretrained._depth.inputs import BLOCK, NEIGHBOURS, Inputs
from fedjax.pretrained._depth.networks import SHARED_OUTPUTS, Diffusive, Direct
from fedjax.pretrained._depth.unet import MULTIPLE
from fedjax.pretrained._tiles import Region, tiles

# The longest side of a tile. The U-Net sees less far than its halo, and a proposal sees 2 pixels.
LONGEST, UNET_HALO, PROPOSAL_HALO = 1024, 128, BLOCK
LONGEST_SOLVE, SOLVE_HALO = 2560, 448

_LOG = logging.getLogger("fedjax.pretrained")


def round_in_tiles(
    network: Direct, inputs: Inputs, sign: int, estimate: np.ndarray, label: str
) -> np.ndarray:
    """A better estimate of one scene, whose depth in `inputs` is first multiplied by `sign`."""
    split = nnx.split(network)
    outputs = np.empty((network.outputs, *estimate.shape), np.float32)
    parts = tiles(estimate.shape, LONGEST, UNET_HALO, MULTIPLE)
    for number, tile in enumerate(parts, 1):
        _LOG.info("%s: tile %d of %d", label, number, len(parts))
        cut, samples, _ = _cut(inputs, sign, tile.window)
        predicted = np.asarray(_predict(*split, cut, samples, estimate[None, *tile.window]))
        outputs[:, *tile.core] = predicted[:, 0, *tile.core_in_window]

    system: list[np.ndarray] = []  # The proposal, and with diffusion the links and the fidelity.
    for tile in tiles(estimate.shape, LONGEST, PROPOSAL_HALO, BLOCK):
        cut, samples, places = _cut(inputs, sign, tile.window)
        shared = [outputs[index][places] for index in SHARED_OUTPUTS]
        own = outputs[:, None, *tile.window].copy()  # JAX would keep a view's base alive.
        pieces = _propose(*split, cut, samples, estimate[None, *tile.window], own, shared)
        system = system or [np.empty((1, *estimate.shape, *x.shape[3:]), x.dtype) for x in pieces]
        for whole, piece in zip(system, pieces, strict=True):
            whole[:, *tile.core] = np.asarray(piece)[:, *tile.core_in_window]
    del outputs  # The solve needs their memory.

    if not isinstance(network, Diffusive):
        return system[0][0]
    solved = np.empty_like(estimate)
    parts = tiles(estimate.shape, LONGEST_SOLVE, SOLVE_HALO, MULTIPLE)
    for number, tile in enumerate(parts, 1):
        _LOG.info("%s: diffusing part %d of %d", label, number, len(parts))
        result = np.asarray(_solve(*split, *(whole[:, *tile.window] for whole in system)))
        solved[tile.core] = result[0, *tile.core_in_window]
    return np.where(inputs.distance == 0, system[0][0], solved)


def _cut(
    inputs: Inputs, sign: int, window: Region
) -> tuple[Inputs, list[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """A window as a batch of one, the `samples` of its `Neighbourhood`, and their places."""
    height, width = inputs.distance.shape
    blocks = (slice(axis.start // BLOCK, axis.stop // BLOCK) for axis in window)
    lists = inputs.neighbours.reshape(NEIGHBOURS, height // BLOCK, -1)[:, *blocks]
    rows, columns = np.divmod(lists.reshape(NEIGHBOURS, 1, 1, -1), width)
    samples = [
        sign * inputs.nearest[0][rows, columns],
        (rows - window[0].start).astype(np.float32),
        (columns - window[1].start).astype(np.float32),
        *(colour[rows, columns] for colour in inputs.guide),
    ]
    guide, nearest, linear, distance = (planes[..., *window] for planes in inputs[:4])
    # The lists point into the whole scene, so the window gets none.
    cut = Inputs(guide, nearest, linear, distance, np.zeros((NEIGHBOURS, 0), np.int32))
    cut = cut if sign > 0 else cut.negated()
    return jax.tree.map(lambda x: x[None], cut), samples, (rows, columns)


@functools.partial(jax.jit, static_argnums=0)
def _predict(
    graph: nnx.GraphDef, parameters: nnx.State, inputs: Inputs, samples: Any, estimate: jax.Array
) -> jax.Array:
    near = Neighbourhood(inputs, samples)
    return jnp.stack(nnx.merge(graph, parameters).predict(inputs, near, estimate))


@functools.partial(jax.jit, static_argnums=0)
def _propose(
    graph: nnx.GraphDef,
    parameters: nnx.State,
    inputs: Inputs,
    samples: Any,
    estimate: jax.Array,
    outputs: jax.Array,
    shared: Any,
) -> tuple[jax.Array, ...]:
    network, near = nnx.merge(graph, parameters), Neighbourhood(inputs, samples)
    proposal = network.propose(inputs, near, estimate, list(outputs), shared)
    if isinstance(network, Diffusive):
        return proposal, *network.coefficients(inputs, list(outputs))
    return (proposal,)


@functools.partial(jax.jit, static_argnums=0)
def _solve(graph: nnx.GraphDef, parameters: nnx.State, *system: jax.Array) -> jax.Array:
    return nnx.merge(graph, parameters).solve(*system)
