"""Turns a diffusivity that is or holds Flax modules into one that a JAX loop can call.

A module can sit in three places: in a built-in model's `function`, in any attribute of a user's
`Model`, or in place of the whole diffusivity, as a predictor. In each it is made pure with the
wrapper's `Purify`, and what comes out is clipped to [0, 1], so that any weights are stable.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._core.pytree import replaced
from fedjax._core.types import AnyArray
from fedjax._layers.learned import clip_to_unit_interval
from fedjax._layers.padding import mask_argument
from fedjax._layers.purify import Purify
from fedjax._models.computed import Diffusivity
from fedjax._models.custom import Model
from fedjax._models.fields import Field, Harmonic, LinkWeights, Tensor
from fedjax._models.model import GridModel
from fedjax._problem.grid_problem import GridProblem

BATCH_STATISTICS_ERROR = "function must act on each r alone, so it cannot have batch statistics."


def model_attributes(diffusivity: object) -> dict[str, object]:
    """A model's attributes, sorted by name. An array or a predictor has none."""
    if not isinstance(diffusivity, GridModel | Model):
        return {}
    attributes = vars(diffusivity)
    # `_leaves` is the bookkeeping of `fedjax._core.pytree`.
    return {name: attributes[name] for name in sorted(attributes) if name != "_leaves"}


def without_side_effects(
    diffusivity: Diffusivity, problem: GridProblem, purify: Purify, *, clip_predictor: bool
) -> Diffusivity | GridModel:
    """`diffusivity` for `problem`, with each of its modules replaced by a pure function."""
    if isinstance(diffusivity, GridModel):
        return _with_pure_edge_function(diffusivity, problem.u, purify)
    if isinstance(diffusivity, Model):
        return _as_batched_function(diffusivity, problem, purify)
    if not callable(diffusivity):
        return diffusivity
    mask = mask_argument(diffusivity, problem)
    pure = purify(diffusivity, first_call=lambda: diffusivity(problem.first_image(), **mask))
    predict = functools.partial(pure, **mask) if mask else pure
    return (lambda image: _clipped(predict(image))) if clip_predictor else predict


def _with_pure_edge_function(model: GridModel, x: AnyArray, purify: Purify) -> GridModel:
    function = getattr(model, "function", None)
    if not callable(function):
        return model

    def first_call() -> object:
        return function(jnp.zeros_like(x, checks.working_dtype(x.dtype)))

    pure = purify(function, first_call)
    if pure is function:  # It is no module.
        return model
    return replaced(model, function=lambda r: clip_to_unit_interval(pure(r)))


def _as_batched_function(
    model: Model, problem: GridProblem, purify: Purify
) -> Callable[[Array], Field]:
    """A user's model as a function of a batch. Its method sees one sample, as in `diffuse`."""
    layout, mask = problem.image_layout, mask_argument(model.diffusivity, problem)

    # One call of the method calls all the model's modules, so they share it.
    @functools.cache
    def first_call() -> object:
        batch = problem.first_image(), mask
        image, own_mask = jax.tree.map(lambda x: x[(0,) * layout.batch_ndim], batch)
        return model.diffusivity(image, **own_mask)

    pure_parts = {
        name: purify(part, first_call)
        for name, part in model_attributes(model).items()
        if callable(part)
    }
    pure_model = replaced(model, **pure_parts)

    def of_sample(image: Array, own_mask: dict[str, Array]) -> Field:
        field = _clipped(pure_model.diffusivity(image, **own_mask))
        if isinstance(field, Model):
            raise TypeError(
                f"{type(model).__name__}.diffusivity must return an array, LinkWeights or Tensor, "
                f"got a {type(field).__name__}. Return its .diffusivity(image, channel_axis=-1)."
            )
        return _with_channel_axis(field, layout.spatial)

    of_batch: Callable[[Array, dict[str, Array]], Field] = of_sample
    for _ in layout.batch:
        of_batch = jax.vmap(of_batch)
    return lambda image: of_batch(image, mask)


def _with_channel_axis(field: Field, spatial: tuple[int, ...]) -> Field:
    """One sample's field in the shape (*spatial, channels, *components).

    Once `vmap` has put batch axes in front, a shape that lacks any axes would be ambiguous.
    """
    if isinstance(field.values if isinstance(field, Harmonic) else field, Tensor):
        component_ndim = 2
    elif isinstance(field, LinkWeights):
        component_ndim = 1
    else:
        component_ndim = 0

    def expand(values: ArrayLike) -> Array:
        array = jnp.asarray(values)
        if array.ndim == component_ndim:  # The same for all pixels.
            array = jnp.broadcast_to(array, spatial + array.shape)
        if array.ndim == len(spatial) + component_ndim:  # The same for all channels.
            array = jnp.expand_dims(array, len(spatial))
        return array

    return jax.tree.map(expand, field)


def _clipped(prediction: ArrayLike | Field | Model) -> Field | Model:
    """An array, `Harmonic` or `LinkWeights`, forced into [0, 1].

    A `Tensor` passes as it is, since clipping its entries would not bound its eigenvalues. So does
    a built-in model.
    """
    if isinstance(prediction, LinkWeights):
        return LinkWeights(clip_to_unit_interval(prediction.weights))
    if isinstance(prediction, Harmonic) and not isinstance(prediction.values, Tensor):
        return Harmonic(clip_to_unit_interval(prediction.values))
    if isinstance(prediction, GridModel):
        return prediction
    return clip_to_unit_interval(prediction)  # type: ignore[arg-type]  # JAX refuses a `Model`.
