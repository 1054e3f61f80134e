"""What every layer on a grid does, with a time or without: turn a call into a `GridProblem`.

The input has the shape (*batch, *spatial, features). Its features are the `GridProblem`'s channels.
"""

import abc
import contextlib
import dataclasses
import re
from collections.abc import Collection, Iterator

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import ArrayLike

from fedjax._core import checks
from fedjax._core.defaults import is_unstated
from fedjax._core.types import AnyArray
from fedjax._layers.call import Call
from fedjax._layers.learned import InitialParameters, Parameters
from fedjax._layers.purify import Purify
from fedjax._layers.settings import Settings, require_result_dtype
from fedjax._problem.grid_problem import GridProblem
from fedjax._space.borders import Boundary
from fedjax._space.domain import checked_boundary, checked_grid, checked_spacing
from fedjax._space.grid import Grid
from fedjax._space.layout import Layout


@dataclasses.dataclass(frozen=True, kw_only=True)
class GridSettings(Settings):
    """The grid on which a layer's input lies, and the type of its result."""

    ndim: int = 2
    spacing: float | tuple[float, ...] = 1.0
    boundary: Boundary = "reflect"
    dtype: DTypeLike | None = None

    def __post_init__(self) -> None:
        require_result_dtype(self.dtype)
        ndim = checks.whole_number("ndim", self.ndim, 1)
        borders = jax.tree.map(_hashable, checked_boundary(self.boundary, ndim))
        boundary = self.boundary if isinstance(self.boundary, str) else borders
        self.__dict__.update(spacing=checked_spacing(self.spacing, ndim), boundary=boundary)

    def layout_of(self, x: AnyArray) -> Layout:
        """The layout of a checked input."""
        layout = Layout(tuple(x.shape), x.ndim - 1, batch_ndim=x.ndim - 1 - self.ndim)
        has_many_features = isinstance(layout.channels, int) and layout.channels > 4
        if is_unstated(self.ndim) and not layout.batch_ndim and has_many_features:
            checks.warn(
                f"x has shape {x.shape}, and is read as one image of {layout.channels} features "
                "without a batch axis. If it is a batch of sequences, its samples would leak into "
                "each other: build the layer with ndim=1. For one image, build it with ndim=2."
            )
        return layout

    def input_and_grid(
        self,
        x: ArrayLike,
        valid: ArrayLike | None,
        features: int | None,
        kernel_size: int | None = None,
    ) -> tuple[AnyArray, Grid]:
        """The checked input in the layer's type, and its grid.

        Args:
            features: The length that the last axis must have, or None for any.
            kernel_size: The width of the layer's filters, or None if it uses a stencil.
        """
        data, masked = checks.data_and_mask("x", x)
        data = checked_input(data, self.ndim, features)
        layout = self.layout_of(data)
        if kernel_size is None:
            layout, reach = layout.with_fastest_channel_axis(), 1
        else:
            reach = kernel_size // 2
        grid = checked_grid(layout, self.spacing, self.boundary, valid, masked, reach)
        return (data if self.dtype is None else data.astype(self.dtype)), grid

    def problem(
        self, call: Call, features: int | None, kernel_size: int | None = None
    ) -> GridProblem:
        """The call's problem, checked, which has no diffusivity yet."""
        x, grid = self.input_and_grid(call.x, call.valid, features, kernel_size)
        return GridProblem.checked(
            x,
            grid,
            guide=call.guide,
            fixed=call.fixed,
            source=call.source,
            fidelity=call.fidelity,
            target=call.target,
            mass=call.mass,
            max_fidelity=call.max_fidelity,
            min_mass=call.min_mass,
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class GridCore(abc.ABC):
    """What the wrappers ask of the core of a layer on a grid."""

    grid: GridSettings

    @abc.abstractmethod
    def check(self, modules: Collection[str]) -> None:
        """Refuse unknown names in the settings, and warn of what will not be trained.

        `modules` names the Flax modules that the wrapper trains, which need no warning.
        """

    @abc.abstractmethod
    def initial_parameters(self, features: int) -> InitialParameters:
        """The layer's own parameters before training."""

    @abc.abstractmethod
    def contrast(self, parameters: Parameters) -> ArrayLike | None:
        """The contrast that the parameters stand for, if the layer has one."""

    @abc.abstractmethod
    def problem(
        self, parameters: Parameters, call: Call, features: int | None, purify: Purify
    ) -> GridProblem:
        """The call's problem, checked, with its diffusivity.

        `features` is None in Linen, which reads it from the input.
        """


def _hashable(value: object) -> object:
    """A border's array as nested tuples, which Flax takes for a setting and not for state."""
    if not hasattr(value, "dtype") or checks.is_traced(value):
        return value
    array = np.asarray(value)
    return tuple(map(_hashable, array)) if array.ndim else float(array)


def checked_input(x: object, ndim: int, features: int | None) -> AnyArray:
    """`x` as a floating array of shape (*batch, *spatial, features)."""
    array = checks.float_array("x", x)
    if array.ndim <= ndim or features not in (None, array.shape[-1]):
        raise ValueError(
            f"x has shape {array.shape}, but the layer takes (*batch, *spatial, features) with "
            f"ndim={ndim} spatial axes and features={features or 'any'}. "
            "Give a grey image a last axis with x[..., None]."
        )
    return array


@contextlib.contextmanager
def fixed_diffusivity_bound() -> Iterator[None]:
    """Take the advice to raise `max_diffusivity` out of the errors shared with `diffuse`."""
    try:
        yield
    except ValueError as error:
        remedy = ". A layer has no max_diffusivity to raise: a function must stay within 1."
        message, count = re.subn(r",? or raise max_diffusivity\.", remedy, str(error))
        if count:
            error.args = (message,)
        raise


def warn_of_ambiguous_guide(problem: GridProblem, remedy: str) -> None:
    """For a layer whose user has not said whether the features share the guide's edges."""
    channels = problem.image_layout.channels
    if problem.has_guide and channels == problem.grid.layout.channels and channels != 1:
        checks.warn(
            f"The guide has as many channels as there are features, {channels}, so each feature "
            "follows its own channel alone. With any other number, all would follow all. "
            f"Say which you mean with {remedy}."
        )
