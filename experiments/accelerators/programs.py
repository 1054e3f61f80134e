"""Every public function and layer, at sizes that people use, as a function of two arguments."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

import fedjax
from fedjax import PeronaMalik


class Program(NamedTuple):
    function: Callable[[Any, Any], Any]
    x: jax.ShapeDtypeStruct  # An array of this size counts as whole.
    parameters: Any


def array(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.float32)


IMAGE, BATCH, NODES, NUMBER = (
    array(2048, 2048),
    array(32, 128, 128, 64),
    array(50_000, 128),
    array(),
)
_RING = np.arange(NODES.shape[0])
EDGES = np.concatenate([np.stack([_RING, np.roll(_RING, step)], 1) for step in (1, 7, 99)])


def diffusion(model: Callable[[Any], Any], p: Any = NUMBER, **options: Any) -> Program:
    return Program(lambda u, p: fedjax.diffuse(u, 50, diffusivity=model(p), **options), IMAGE, p)


def layer(module: nnx.Module, x: Any = BATCH, *more: Any) -> Program:
    graph, state = nnx.split(module)
    return Program(lambda x, state: nnx.merge(graph, state)(x, *more), x, state)


def linen_layer(module: Any, x: Any = BATCH, *more: Any) -> Program:
    variables = jax.eval_shape(lambda x: module.init(jax.random.key(0), x, *more), x)
    return Program(lambda x, variables: module.apply(variables, x, *more), x, variables)


def on_graph(function: Callable[..., Any], time: Any, **options: Any) -> Program:
    def run(u: Any, weights: Any) -> Any:
        return function(fedjax.GraphLaplacian(EDGES, weights), u, time, **options)

    return Program(run, NODES, array(len(EDGES)))


def screened(b: Any, p: Any) -> Any:
    def matrix(x: Any) -> Any:
        return 3 * x - p * (jnp.roll(x, 1, 0) + jnp.roll(x, -1, 0))

    return fedjax.fast_jacobi(matrix, b, diagonal=3.0, omega_max=1)


def inpainting_layer() -> Program:
    graph, state = nnx.split(fedjax.nnx.Inpaint(1))
    batch = array(16, 256, 256, 1)
    return Program(lambda x, state: nnx.merge(graph, state)(x, x > 0, x), batch, state)


def programs() -> dict[str, Program]:
    directional, rngs = functools.partial(PeronaMalik, gradient="directional"), nnx.Rngs(0)
    predictor = fedjax.nnx.ConvPredictor(64, output="links", rngs=rngs)
    conducting = PeronaMalik(0.25, function=fedjax.nnx.Conductance())
    graph = fedjax.GraphLaplacian(EDGES, normalize="symmetric")
    return {
        "diffuse, linear": diffusion(lambda _: None),
        "diffuse, tolerance": diffusion(lambda g: g, IMAGE, tolerance=1e-5),
        "LinkWeights, borders": diffusion(
            fedjax.LinkWeights, array(*IMAGE.shape, 4), boundary=("zero", "periodic")
        ),
        "Tensor": diffusion(functools.partial(fedjax.Tensor, stencil="nonnegative"), array(2, 2)),
        "PeronaMalik": diffusion(PeronaMalik),
        "PeronaMalik, FSI": diffusion(directional, method="fsi"),
        "PeronaMalik, RKL2": diffusion(directional, method="rkl2"),
        "EdgeEnhancing": diffusion(fedjax.EdgeEnhancing),
        "CoherenceEnhancing": diffusion(fedjax.CoherenceEnhancing),
        "scale_space": Program(
            lambda u, p: fedjax.scale_space(u, [10, 50], diffusivity=PeronaMalik(p)), IMAGE, NUMBER
        ),
        "estimate_contrast": Program(lambda u, p: fedjax.estimate_contrast(p * u), IMAGE, NUMBER),
        "inpaint": Program(lambda u, g: fedjax.inpaint(u, u > 0, diffusivity=g), IMAGE, IMAGE),
        "fast_jacobi": Program(screened, IMAGE, NUMBER),
        "evolve": on_graph(fedjax.evolve, 50),
        "trajectory": on_graph(fedjax.trajectory, [1, 9], tolerance=1e-4),
        "nnx.Diffusion": layer(fedjax.nnx.Diffusion(64)),
        "nnx.ConvPredictor": layer(fedjax.nnx.Diffusion(64, diffusivity=predictor)),
        "nnx.Conductance": layer(fedjax.nnx.Diffusion(64, diffusivity=conducting)),
        "nnx.FilterDiffusion": layer(fedjax.nnx.FilterDiffusion(1), array(32, 256, 256, 1)),
        "nnx.GraphDiffusion": layer(fedjax.nnx.GraphDiffusion(128), NODES, graph),
        "nnx.Inpaint": inpainting_layer(),
        "linen.Diffusion": linen_layer(fedjax.linen.Diffusion()),
        "linen.FilterDiffusion": linen_layer(
            fedjax.linen.FilterDiffusion(), array(32, 256, 256, 1)
        ),
        "linen.GraphDiffusion": linen_layer(fedjax.linen.GraphDiffusion(), NODES, graph),
    }
