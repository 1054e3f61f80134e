"""The equations that time can integrate: linear ones, and flows that rebuild a linear one."""

from jaxtyping import Array

from fedjax._base.pytree import pytree
from fedjax._device.device import Device
from fedjax._device.frame import Storage
from fedjax._equation.operator import Operator


class Equation:
    """u' = f(u). Subclasses are pytrees."""

    def placed(self, device: Device) -> tuple["System | Flow", Storage]:
        """This equation for `device`, and the form in which it takes the state there."""
        raise NotImplementedError


@pytree
class System(Equation):
    """u' = A u + source."""

    operator: Operator
    source: Array | None = None

    def placed(self, device: Device) -> tuple["System", Storage]:
        operator, storage = self.operator.placed(device)
        return System(operator, None if self.source is None else storage.pack(self.source)), storage

    def rate(self, u: Array) -> Array:
        """The right-hand side at `u`."""
        return self.operator(u) if self.source is None else self.operator(u) + self.source

    def over(self, time: Array) -> "System":
        """The equation that does in unit time what this one does in `time`, ready for a loop."""
        source = None if self.source is None else time * self.source
        return System(self.operator.scaled(time).stored(), source)


class Flow(Equation):
    """An equation whose operator depends on the state."""

    def placed(self, device: Device) -> tuple["Flow", Storage]:
        return self, Storage()

    def system(self, u: Array) -> System:
        """The linear equation that holds while the model is frozen at `u`."""
        raise NotImplementedError


@pytree
class Refreshed(Operator):
    """u -> time · f(u), with the model rebuilt at every call. Unlike others, it is not linear."""

    flow: Flow
    time: Array

    def __call__(self, v: Array) -> Array:
        return self.flow.system(v).over(self.time).rate(v)
