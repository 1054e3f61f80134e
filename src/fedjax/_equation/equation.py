"""The equations that time can integrate: linear ones, and flows that rebuild a linear one."""

from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.packing import Packing
from fedjax._core.pytree import pytree
from fedjax._equation.operator import Operator


class Equation:
    """u' = f(u). Subclasses are pytrees."""

    def for_backend(self, backend: Backend) -> tuple["LinearEquation | NonlinearEquation", Packing]:
        """This equation for `device`, and the form in which it takes the state there."""
        raise NotImplementedError


@pytree
class LinearEquation(Equation):
    """u' = A u + source."""

    operator: Operator
    source: Array | None = None

    def for_backend(self, backend: Backend) -> tuple["LinearEquation", Packing]:
        operator, packing = self.operator.for_backend(backend)
        return LinearEquation(
            operator, None if self.source is None else packing.pack(self.source)
        ), packing

    def rate(self, u: Array) -> Array:
        """The right-hand side at `u`."""
        return self.operator(u) if self.source is None else self.operator(u) + self.source

    def over(self, time: Array) -> "LinearEquation":
        """The equation that does in unit time what this one does in `time`, ready for a loop."""
        source = None if self.source is None else time * self.source
        return LinearEquation(self.operator.scaled(time).materialize(), source)


class NonlinearEquation(Equation):
    """An equation whose operator depends on the state."""

    def for_backend(self, backend: Backend) -> tuple["NonlinearEquation", Packing]:
        return self, Packing()

    def system(self, u: Array) -> LinearEquation:
        """The linear equation that holds while the model is frozen at `u`."""
        raise NotImplementedError


@pytree
class Refreshed(Operator):
    """u -> time · f(u), with the model rebuilt at every call. Unlike others, it is not linear."""

    flow: NonlinearEquation
    time: Array

    def __call__(self, v: Array) -> Array:
        return self.flow.system(v).over(self.time).rate(v)
