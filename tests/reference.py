"""FED with explicit matrices in NumPy. It shares no code with fedjax.

Images have their channels last, always. A model maps (grid, image) to one matrix per channel.
"""

import dataclasses
import itertools

import numpy as np
from scipy import linalg, ndimage, signal

CONDUCTANCES = {
    "rational": lambda r: 1 / (1 + r),
    "exponential": lambda r: np.exp(-r),
    "charbonnier": lambda r: (1 + r) ** -0.5,
    "weickert": lambda r: 1 - np.exp(-3.31488 / np.maximum(r, 1e-9) ** 4),
    "tukey": lambda r: np.where(r <= 2, (1 - r / 2) ** 2, 0),
}


def cycle_steps(time, tau_max, kernel="box", max_time=None):
    """The fewest steps that reach `max_time`, scaled to add up to `time`."""
    for n in itertools.count(1):
        angles = np.pi * (2 * np.arange(n) + 1) / (4 * n + 2 * (kernel == "box"))
        steps = tau_max / (2 * np.cos(0 * angles if kernel == "binomial" else angles) ** 2)
        if steps.sum() * (1 + 1e-12) >= (time if max_time is None else max_time):
            return steps * time / steps.sum()


def rkl2_cycle(f, u, time, explicit_steps):
    s = next(
        s
        for s in itertools.count(2)
        if (s * s + s - 2) / 4 * (1 if s % 2 else 0.9) >= explicit_steps
    )
    w = 4 / (s * s + s - 2)
    b = [1 / 3, 1 / 3] + [(j * j + j - 2) / (2 * j * j + 2 * j) for j in range(2, s + 1)]
    y = [u, u + b[1] * w * time * f(u)]
    for j in range(2, s + 1):
        mu, nu = (2 * j - 1) / j * b[j] / b[j - 1], -(j - 1) / j * b[j] / b[j - 2]
        force = mu * w * time * (f(y[-1]) - (1 - b[j - 1]) * f(u))
        y.append(mu * y[-1] + nu * y[-2] + (1 - mu - nu) * u + force)
    return y[-1]


def evolve(rate_at, u, time, tau_max, cycles=5, kernel="box", method="fed", max_time=None):
    """`rate_at(u)` is the right-hand side, as a function, with the model frozen at u."""
    bound = np.max(time) if max_time is None else max_time
    shares = cycle_steps(1, tau_max, kernel, bound / cycles)
    period, n = np.asarray(time) / cycles, len(shares)
    for cycle in range(cycles):
        if method == "rkl2":
            start, end = cycle**2 / cycles**2, (cycle + 1) ** 2 / cycles**2
            u = rkl2_cycle(
                lambda v: rate_at(v)(v), u, (end - start) * time, (end - start) * bound / tau_max
            )
        elif method == "fed":
            rate = rate_at(u)
            for share in shares:
                u = u + share * period * rate(u)
        else:
            previous, h = u, 3 * period / (n * n + n)
            for k in range(n):
                alpha = (4 * k + 2) / (2 * k + 3)
                u, previous = alpha * (u + h * rate_at(u)(u)) + (1 - alpha) * previous, u
    return u


@dataclasses.dataclass
class Grid:
    shape: tuple
    spacing: object = 1.0
    periodic: object = False  # For all axes, or for each.
    valid: object = None

    def __post_init__(self):
        self.ndim, self.size = len(self.shape), int(np.prod(self.shape))
        self.spacing = np.broadcast_to(self.spacing, self.ndim).astype(float)
        self.valid = np.ones(self.shape, bool) if self.valid is None else self.valid
        self.axes = np.eye(self.ndim, dtype=int)
        self.periodic = np.broadcast_to(self.periodic, self.ndim)

    def pixel(self, q):
        """The number of the pixel at `q`, or None if that is not in the domain."""
        wrapped = tuple(np.mod(q, self.shape))
        inside = (self.periodic | np.equal(wrapped, q)).all() and self.valid[wrapped]
        return np.ravel_multi_index(wrapped, self.shape) if inside else None

    def difference(self, offset):
        """The matrix of u[p + offset] − u[p], with a row of zeros where there is no link."""
        matrix = np.zeros((self.size, self.size))
        for row, p in enumerate(np.ndindex(self.shape)):
            column = self.pixel(np.add(p, offset))
            if self.valid[p] and column is not None:
                matrix[row, column] += 1
                matrix[row, row] -= 1
        return matrix

    def one_sided(self, axis, side):
        return side * self.difference(side * self.axes[axis]) / self.spacing[axis]

    def gradient(self, image, even=False):
        """Central differences, of shape (pixels, channels, ndim), smoothed across if `even`."""
        central = [(self.one_sided(a, 1) + self.one_sided(a, -1)) / 2 for a in range(self.ndim)]
        for a, turn in itertools.product(range(self.ndim), range(1, self.ndim * even)):
            across = self.axes[(a + turn) % self.ndim]
            central[a] += 3 / 16 * (self.difference(across) + self.difference(-across)) @ central[a]
        return np.stack([matrix @ image.reshape(self.size, -1) for matrix in central], -1)

    def blur(self, image, sigma):
        """SciPy's Gaussian on each unbroken run of valid pixels."""
        image = image.reshape(*self.shape, -1).copy()
        for axis in range(self.ndim if sigma else 0):
            lines, masks = np.moveaxis(image, axis, -2), np.moveaxis(self.valid, axis, -1)
            for index in np.ndindex(masks.shape[:-1]):
                mask = masks[index]
                order = np.roll(np.arange(len(mask)), -np.argmin(mask) * self.periodic[axis])
                mode = "wrap" if self.periodic[axis] and mask.all() else "reflect"
                runs = itertools.groupby(order, mask.__getitem__)
                line, width = lines[index], sigma / self.spacing[axis]
                for run in [list(run) for inside, run in runs if inside]:
                    line[run] = ndimage.gaussian_filter1d(line[run], width, 0, mode=mode)
        return image

    def links(self, offsets, weights):
        total = 0
        for offset, weight in zip(offsets, weights, strict=True):
            slope = self.difference(offset) / np.linalg.norm(offset * self.spacing)
            total = total - slope.T @ (np.reshape(weight, (-1, 1)) * slope)
        return total

    def isotropic(self, g):
        g = np.where(self.valid, g, 0).ravel()
        return self.links(self.axes, [g + self.difference(axis) @ g / 2 for axis in self.axes])

    def tensor(self, field, stencil="compact"):
        field = np.broadcast_to(field, (*self.shape, self.ndim, self.ndim))
        field = np.where(self.valid[..., None, None], field, 0).reshape(-1, self.ndim, self.ndim)
        return getattr(self, stencil)(field)

    def sharp(self, field):
        corners = np.array(list(itertools.product((0, 1), repeat=self.ndim)))
        total, compact = np.zeros((self.size, self.size)), field.copy()
        for row, p in enumerate(np.ndindex(self.shape)):
            cells = [[self.pixel(p + corner - first) for corner in corners] for first in corners]
            if all(None not in cell for cell in cells):
                compact[row] *= 0.05
                for cell in cells:
                    slope = ((2 * corners - 1) / self.spacing).T @ np.eye(self.size)[cell]
                    total -= 0.95 * slope.T @ field[row] @ slope * 4 / len(corners) ** 3
        return total + self.compact(compact)

    def nonnegative(self, field):
        total = np.zeros((self.size, self.size))
        for row, p in enumerate(np.ndindex(self.shape)):
            for offset, weight in _directions(field[row] / np.outer(self.spacing, self.spacing)):
                for e in offset, -offset:
                    box = itertools.product(*[(0, step) for step in e])
                    if None not in [self.pixel(np.add(p, corner)) for corner in box]:
                        slope = np.eye(self.size)[self.pixel(p + e)] - np.eye(self.size)[row]
                        total -= weight / 2 * np.outer(slope, slope)
        return total

    def compact(self, field):
        total = 0
        for sides in itertools.product((1, -1), repeat=self.ndim):
            slopes = [self.one_sided(axis, side) for axis, side in enumerate(sides)]
            for a, b in np.ndindex(self.ndim, self.ndim):
                total = total - slopes[a].T @ (field[:, a, b, None] * slopes[b])
        return total / 2**self.ndim

    def filters(self, kernel):
        """Each filter's matrix, with a row of zeros where its window leaves the domain."""
        size, matrices = len(kernel), np.zeros((kernel.shape[-1], self.size, self.size))
        for row, p in enumerate(np.ndindex(self.shape)):
            taps = np.array(list(np.ndindex(kernel.shape[:-1])))
            window = taps + p - size // 2
            inside = (self.periodic | (window % self.shape == window)).all()
            window = tuple((window % self.shape).T)
            if inside and self.valid[window].all():
                for tap, column in zip(taps, np.ravel_multi_index(window, self.shape), strict=True):
                    matrices[:, row, column] += kernel[tuple(tap)]
        return matrices


def _directions(tensor):
    """Offsets e and weights w ≥ 0, with Σ w e eᵀ the tensor but for a raised diagonal."""
    rest, axes = tensor.copy(), np.eye(len(tensor), dtype=int)
    if len(rest) == 3 and rest[0, 1] * rest[0, 2] * rest[1, 2] > 0:
        body = np.sign([1, rest[0, 1], rest[0, 2]]).astype(int)
        weight = np.abs(rest[np.triu_indices(3, 1)]).min()
        rest -= weight * np.outer(body, body)
        yield body, weight
    for a, b in itertools.combinations(range(len(rest)), 2):
        face, weight = axes[a] + int(np.sign(rest[a, b])) * axes[b], abs(rest[a, b])
        rest -= weight * np.outer(face, face)
        yield face, weight
    yield from zip(axes, np.maximum(np.diag(rest), 0), strict=True)


def isotropic(g):
    return lambda grid, image: [grid.isotropic(g(image) if callable(g) else g)]


def link_weights(offsets, weights):
    return lambda grid, image: [grid.links(np.array(offsets), np.moveaxis(weights, -1, 0))]


def tensor(field, stencil="compact"):
    return lambda grid, image: [grid.tensor(field, stencil)]


def _pooled(values, coupled):
    """From (pixels, channels, …) to a list over the channels that have their own model."""
    return [values.sum(1)] if coupled else list(np.moveaxis(values, 1, 0))


def perona_malik(contrast, function="rational", presmooth=0, gradient="magnitude", coupled=True):
    g = CONDUCTANCES.get(function, function)

    def model(grid, image):
        image = (grid.blur(image, presmooth) / contrast).reshape(grid.size, -1)
        if gradient == "magnitude":
            ratios = _pooled((grid.gradient(image) ** 2).sum(-1), coupled)
            return [grid.isotropic(g(r).reshape(grid.shape)) for r in ratios]
        squares = np.stack([(grid.one_sided(a, 1) @ image) ** 2 for a in range(grid.ndim)], -1)
        return [grid.links(grid.axes, g(r).T) for r in _pooled(squares, coupled)]

    return model


def _structures(grid, image, contrast, presmooth, coupled, stencil):
    slopes = grid.gradient(grid.blur(image, presmooth) / contrast, stencil != "compact")
    return _pooled(slopes[..., :, None] * slopes[..., None, :], coupled)


def _assembled(grid, values, vectors, stencil):
    field = np.einsum("pak,pk,pbk->pab", vectors, values, vectors)
    return grid.tensor(field.reshape(*grid.shape, grid.ndim, grid.ndim), stencil)


def edge_enhancing(contrast, function="rational", presmooth=1, coupled=True, stencil="compact"):
    def matrix(grid, structure):
        mu, vectors = np.linalg.eigh(structure)
        r = np.maximum(mu.sum(1, keepdims=True), 1e-300)
        return _assembled(grid, 1 - (1 - CONDUCTANCES[function](r)) * mu / r, vectors, stencil)

    return lambda grid, image: [
        matrix(grid, j) for j in _structures(grid, image, contrast, presmooth, coupled, stencil)
    ]


def coherence_enhancing(contrast, presmooth=0.5, integration=4, alpha=0.001, stencil="sharp"):
    def model(grid, image):
        (structure,) = _structures(grid, image, contrast, presmooth, True, stencil)
        mu, vectors = np.linalg.eigh(grid.blur(structure, integration).reshape(structure.shape))
        kappa = 1e-300 + sum((a - b) ** 2 for a, b in itertools.combinations(mu.T, 2))[:, None]
        share = np.array([1.0, 0.0])
        if grid.ndim == 3:
            s = 3 * (mu - mu.mean(1, keepdims=True)) / np.sqrt(2 * kappa)
            share = 1 / 2 - 7 / 6 * s + 2 / 3 * s**3
            for _ in range(2):
                share = 3 * share**2 - 2 * share**3
        return [
            _assembled(grid, alpha + (1 - alpha) * np.exp(-1 / kappa) * share, vectors, stencil)
        ]

    return model


def normalised_filters(kernel):
    """Zero mean, and a sampled power spectrum that peaks just under 1."""
    size, ndim = len(kernel), kernel.ndim - 1
    kernel = kernel - kernel.mean(tuple(range(ndim)), keepdims=True)
    power = sum(signal.correlate(k, k) for k in np.moveaxis(kernel, -1, 0))
    peak = np.abs(np.fft.fftn(power, [16 * (size - 1)] * ndim, range(ndim))).max()
    return kernel * np.sqrt(np.cos(np.pi / 16) ** ndim / peak)


def filter_bank(kernel, contrast):
    def matrix(filters, channel):
        g = 1 / (1 + (filters @ channel / contrast[:, None]) ** 2)
        return -np.einsum("kpi,kp,kpj->ij", filters, g, filters, optimize=True)

    def model(grid, image):
        filters = grid.filters(normalised_filters(kernel))
        return [matrix(filters, channel) for channel in image.reshape(grid.size, -1).T]

    return model


def diffuse(u, time, model=None, *, spacing=1.0, periodic=False, valid=None, **options):
    """Options: those that it pops below, and those of `evolve`."""
    grid, model = Grid(u.shape[:-1], spacing, periodic, valid), model or isotropic(1.0)
    inside = grid.valid[..., None]
    start = np.where(inside, u, 0)
    guide, fixed = options.pop("guide", None), options.pop("fixed", np.zeros(grid.shape, bool))
    source, fidelity = options.pop("source", 0), options.pop("fidelity", 0)
    target = options.pop("target", start)
    mass, exact = options.pop("mass", 1), options.pop("tolerance", None)
    radius = options.pop("radius", np.sum(4 / grid.spacing**2) / np.min(mass) + np.max(fidelity))

    def rate_at(state):
        matrices = itertools.cycle(
            model(grid, np.where(inside, state if guide is None else guide, 0))
        )
        matrices = list(itertools.islice(matrices, u.shape[-1]))

        def rate(v):
            flow = np.einsum("cij,jc->ic", matrices, v.reshape(grid.size, -1)).reshape(u.shape)
            total = flow / mass + source - fidelity * (v - target)
            return np.where(inside & ~fixed[..., None], total, 0)

        return rate

    if exact:
        return np.where(inside, exponential(rate_at(start), start, time), u)
    return np.where(inside, evolve(rate_at, start, time, 2 / radius, **options), u)


def exponential(rate, u, time):
    """The exact solution for an affine `rate`, from SciPy's matrix exponential."""
    source, basis = rate(0 * u), np.eye(u.size).reshape(-1, *u.shape)
    columns = [(time * (rate(v) - source)).ravel() for v in basis] + [(time * source).ravel()]
    matrix = np.pad(np.stack(columns, 1), ((0, 1), (0, 0)))
    return (linalg.expm(matrix) @ np.r_[u.ravel(), 1])[:-1].reshape(u.shape)


def steady_state(matrix, u, known):
    """Solve A u = 0 at the pixels that are not `known`."""
    result, free = u.reshape(known.size, -1).copy(), ~known.ravel()
    result[free] = np.linalg.solve(matrix[free][:, free], -matrix[free][:, ~free] @ result[~free])
    return result.reshape(u.shape)


def normalised(laplacian, normalize):
    degree = np.where(np.diag(laplacian), -np.diag(laplacian), 1)
    left, right = {None: (0, 0), "symmetric": (0.5, 0.5), "random_walk": (1, 0)}[normalize]
    return laplacian / np.outer(degree**left, degree**right)
