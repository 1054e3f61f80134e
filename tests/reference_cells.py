"""`Cells`, a flow, `Flux` and a varying mass in NumPy: one face after the other, in true units.

States have their channels last, always. A border is "reflect", "outflow", `Held`, or a
function from the border's value and the time to what enters.
"""

import dataclasses

import numpy as np
from scipy.optimize import fsolve


def _at(value, *arguments):
    return value(*arguments) if callable(value) else value


@dataclasses.dataclass
class Held:
    value: object  # It may be a function of t.


@dataclasses.dataclass
class Volumes:
    """Each of `g`, `velocity`, `mass` and `source` may be a function of (u, t).

    `g` and `velocity` have an entry for each axis. `borders` maps (axis, 0 or −1) to a border.
    """

    faces: list
    powers: list
    g: object
    harmonic: bool = False
    velocity: object = None
    borders: dict = dataclasses.field(default_factory=dict)
    mass: object = 1.0
    source: object = 0.0
    valid: object = True
    periodic: tuple = ()

    def __post_init__(self):
        self.centres = [(f[1:] + f[:-1]) / 2 for f in self.faces]
        pairs = zip(self.faces, self.powers, strict=True)
        self.sizes = [np.diff(f ** (m + 1)) / (m + 1) for f, m in pairs]
        self.shape = tuple(map(len, self.sizes))
        self.valid = np.broadcast_to(self.valid, self.shape)

    def _entry(self, field, axis, u, t):
        return np.broadcast_to(0.0 if field is None else _at(field, u, t)[axis], u.shape)

    def _discharge(self, u, t, p, axis):
        return (
            self._entry(self.velocity, axis, u, t)[p]
            * self.centres[axis][p[axis]] ** self.powers[axis]
        )

    def _link(self, u, t, p, q, axis):
        """What flows from the cell p to the next one, q, times the area of their face."""
        widths, g = np.diff(self.faces[axis]), self._entry(self.g, axis, u, t)
        a, b = widths[p[axis]] / 2, widths[q[axis]] / 2
        area = self.faces[axis][p[axis] + 1] ** self.powers[axis]
        weight = (
            area / (a / g[p] + b / g[q]) if self.harmonic else area * (g[p] + g[q]) / 2 / (a + b)
        )
        flow = (b * self._discharge(u, t, p, axis) + a * self._discharge(u, t, q, axis)) / (a + b)
        central = flow * (b * u[p] + a * u[q]) / (a + b) + weight * (u[p] - u[q])
        is_too_fast = np.where(flow > 0, flow * a, -flow * b) / (a + b) > weight
        return np.where(is_too_fast, flow * np.where(flow > 0, u[p], u[q]), central)

    def border(self, u, t, p, axis, end):
        """The value on the outer face of the cell p, and the flux that enters there."""
        kind, faces = self.borders.get((axis, end), "reflect"), self.faces[axis]
        half, area = np.diff(faces)[end] / 2, faces[end] ** self.powers[axis]
        if not area:
            return u[p], 0 * u[p]
        q = (*p[:axis], 1 if end == 0 else p[axis] - 1, *p[axis + 1 :])
        own, inner = self._discharge(u, t, p, axis), self._discharge(u, t, q, axis)
        reach = (
            self.valid[q] * half / abs(self.centres[axis][p[axis]] - self.centres[axis][q[axis]])
        )
        outer = own + reach * (own - inner)
        v = np.where(outer * own < 0, 0, outer) / area * (1 if end == 0 else -1)

        def passed(value):
            there = u.copy()
            there[p] = value
            c = (
                (self._entry(self.g, axis, u, t)[p] + self._entry(self.g, axis, there, t)[p])
                / 2
                / half
            )
            peclet = np.where(v == 0, 1, v / c)
            return v * u[p] + (value - u[p]) * np.where(v == 0, c, v / -np.expm1(-peclet))

        if isinstance(kind, Held):
            value = _at(kind.value, t) + 0 * u[p]
        elif kind == "outflow":
            return u[p], np.minimum(v, 0) * u[p]
        else:
            law = (lambda x, t: 0 * x) if kind == "reflect" else kind
            value = fsolve(lambda x: law(x, t) - passed(x), u[p], xtol=1e-14, full_output=True)[0]
        return value, passed(value)

    def readings(self, u, t, axis, end):
        """`border` along a whole side."""
        cells = [p for p in np.ndindex(self.shape) if p[axis] == end % self.shape[axis]]
        found = [
            self.border(u, t, p, axis, end) if self.valid[p] else (0 * u[p],) * 2 for p in cells
        ]
        return [np.reshape(x, np.take(u, 0, axis).shape) for x in zip(*found, strict=True)]

    def rate(self, u, t):
        u, gain = np.where(self.valid[..., None], u, 0), np.zeros(u.shape)
        for p in filter(self.valid.__getitem__, np.ndindex(self.shape)):
            for axis, size in enumerate(self.shape):
                q = (*p[:axis], (p[axis] + 1) % size, *p[axis + 1 :])
                if self.valid[q] and (q[axis] or axis in self.periodic):
                    flow = self._link(u, t, p, q, axis)
                    gain[p] -= flow / self.sizes[axis][p[axis]]
                    gain[q] += flow / self.sizes[axis][q[axis]]
                for end in 0, -1:
                    if p[axis] == end % size and (axis, end) in self.borders:
                        area = self.faces[axis][end] ** self.powers[axis]
                        gain[p] += area * self.border(u, t, p, axis, end)[1] / self.sizes[axis][end]
        total = gain / _at(self.mass, u, t) + _at(self.source, u, t)
        return np.where(self.valid[..., None], total, 0)

    def steady_state(self, u):
        def rate(v):
            v = v.reshape(u.shape)
            return np.where(self.valid[..., None], self.rate(v, 0), v - u).ravel()

        return fsolve(rate, u.ravel(), xtol=1e-13, full_output=True)[0].reshape(u.shape)
