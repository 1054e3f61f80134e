"""The steps of a simulation: when each begins, how long it is, and which reading it ends at.

Every reading ends a step, so nothing is interpolated. Each gap between readings is cut into equal
steps of at most `max_step`, and each step is one RKL2 cycle with just the stages that it needs.

In this file, a *step* is a step in time, and a *stage* is one evaluation of the equation. A
`Scheme`, which also serves the filters, calls its stages `steps`.
"""

import math
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fedjax._core import checks
from fedjax._core.pytree import pytree, static
from fedjax._core.types import AnyArray, Index
from fedjax._equation.equation import EquationBounds
from fedjax._time.kernels import LOOSE_BOUNDS
from fedjax._time.plan import require_representable, stack_schemes
from fedjax._time.schemes.rkl2 import Rkl2, longest_stable, stages_for

# A step of length H is stable, and roughly right, for a reaction whose rate is up to this over H.
MAX_STIFFNESS = 1.0
# A longer cycle would round too much, and its gradient stores every stage.
_MAX_STAGES = 1001
_MAX_STEPS, _MAX_TOTAL_STAGES = 2_000_000, 100_000_000


class Step(NamedTuple):
    """One step, or in a `Timetable` all of them.

    Attributes:
        row: Which of the timetable's `schemes` it runs.
        slot: The number of the reading at its end, or else of the next reading to come.
        is_reading: Whether a reading is taken at its end.
    """

    start: AnyArray
    length: AnyArray
    row: AnyArray
    slot: AnyArray
    is_reading: AnyArray


@pytree
class Timetable:
    """All steps of one call.

    Attributes:
        schemes: One cycle for each number of stages that occurs, stacked as in a `Plan`.
        padding: For each of those, the number of idle stages in front of it.
        readings: How many readings there are.
        stored_states: How many states a gradient may keep at a time; see `march_gradient.py`.
    """

    steps: Step
    schemes: Rkl2
    padding: AnyArray
    readings: int = static()
    stored_states: int = static()

    @property
    def length(self) -> int:
        return len(self.steps.start)

    def step(self, number: Index) -> tuple[Step, Rkl2, Index]:
        """The step of that number, its cycle, and the cycle's padding."""
        step = jax.tree.map(lambda column: jnp.asarray(column)[number], self.steps)
        if len(self.padding) == 1:
            return step, jax.tree.map(lambda x: jnp.asarray(x)[0], self.schemes), 0
        row = jax.tree.map(lambda x: jnp.asarray(x)[step.row], (self.schemes, self.padding))
        return step, *row

    @property
    def total_stages(self) -> int:
        """How many times the right-hand side is evaluated."""
        stages = self.schemes.steps + 1 - np.asarray(self.padding)
        return int(stages[self.steps.row].sum())


def longest_step(bounds: EquationBounds) -> float:
    """The longest step that is taken, whatever `max_step` allows."""
    return (longest_stable(_MAX_STAGES) - MAX_STIFFNESS) * bounds.tau_max


def timetable_for(
    times: AnyArray,
    end: float,
    max_step: float,
    bounds: EquationBounds,
    state_bytes: int,
    refinement: int = 1,
) -> Timetable:
    """The steps to `times`, which may be traced, never decrease, and do not pass `end`.

    Args:
        state_bytes: The size of a state, from which follows how many of them a gradient stores.
        refinement: Into how many parts each step is cut, for an estimate of the error.
    """
    require_representable(end, bounds)
    is_concrete = checks.is_concrete(times)
    xp: ModuleType = np if is_concrete else jnp
    longest_gap = float(np.diff(times, prepend=0).max()) if is_concrete else end
    max_step = min(max_step, longest_step(bounds), longest_gap)
    max_step = max_step or bounds.tau_max  # It is 0 if all readings are at t = 0.
    _require_few_steps(end, max_step / refinement, bounds)

    # The nodes are the times at which a step must end.
    nodes = xp.concatenate([xp.asarray(_early_nodes(max_step, bounds.tau_max), times.dtype), times])
    order = xp.argsort(nodes, stable=True)
    nodes, is_reading = nodes[order], order >= len(nodes) - len(times)
    gaps = xp.diff(nodes, prepend=0)
    # The slack keeps rounding from adding a step to a gap that is a multiple of max_step. Bad
    # traced times are NaN: with `fmax` they still get a step, which makes the readings NaN too.
    counts = refinement * xp.fmax(xp.ceil(gaps / max_step * (1 - 1e-5)), 1).astype(np.int32)
    total = int(counts.sum()) if is_concrete else refinement * (int(end / max_step) + len(nodes))

    # Traced times may need fewer steps than that. Those left over come first, and have length 0.
    number = xp.arange(total) - (total - counts.sum())
    ends = xp.cumsum(counts)
    node = xp.searchsorted(ends, number, side="right")
    to_go = ends[node] - xp.maximum(number, 0)  # Steps until the node, with this one.
    length = xp.where(number < 0, 0, (gaps / counts)[node])
    start = xp.where(number < 0, 0, nodes[node] - to_go * length)
    slot = (xp.cumsum(is_reading) - is_reading)[node]

    longest = length if is_concrete else np.full(total, max_step / refinement * (1 + 2e-5))
    schemes, padding, row = _cycles_for(longest, bounds)
    ends_reading = is_reading[node] & (to_go == 1) & (number >= 0)
    steps = Step(
        start.astype(bounds.dtype),
        length.astype(bounds.dtype),
        row,
        xp.minimum(slot, len(times) - 1).astype(np.int32),
        ends_reading,
    )
    return Timetable(steps, schemes, padding, len(times), _stored_states(total, state_bytes))


def _early_nodes(max_step: float, tau_max: float) -> list[float]:
    """max_step / 2, max_step / 4 and so on, down to the scale of an explicit step.

    A long RKL2 cycle only halves the frequencies that it cannot resolve. A rough start, or a border
    that differs from it, is full of those, and these short steps remove them. Their cost falls as
    the root of their length, so together they cost little more than two full steps.
    """
    halvings = math.floor(math.log2(max(max_step / tau_max, 1)))
    return [max_step / 2**k for k in range(halvings, 0, -1)]


def _cycles_for(lengths: np.ndarray, bounds: EquationBounds) -> tuple[Rkl2, np.ndarray, np.ndarray]:
    """The distinct cycles for steps of these lengths, their padding, and each step's row."""
    distinct, inverse = np.unique(lengths, return_inverse=True)
    # In units of tau_max = 2 / ρ, a step of length H is H ρ / 2 long. A reaction with the rate r
    # adds H r / 2 to that, and H r may be as large as MAX_STIFFNESS.
    needed = [stages_for(length / bounds.tau_max + MAX_STIFFNESS / 2) for length in distinct]
    stages, row = np.unique(needed, return_inverse=True)
    stacked, padding = stack_schemes([[Rkl2.with_stages(int(s)) for s in stages]], bounds.dtype)
    padding = np.zeros(len(stages), np.int32) if padding is None else padding[0]
    return jax.tree.map(lambda x: x[0], stacked), padding, row[inverse].astype(np.int32)


def _stored_states(steps: int, state_bytes: int) -> int:
    """All if they are few and small, which spares a recomputation. Else the least, √(2 · steps)."""
    if steps <= 100 and steps * state_bytes <= 1 << 24:
        return steps
    return math.ceil(math.sqrt(2 * steps + 0.25) - 0.5)


def _require_few_steps(end: float, step: float, bounds: EquationBounds) -> None:
    steps = end / step
    stages = steps * stages_for(step / bounds.tau_max)
    if steps > _MAX_STEPS or stages > _MAX_TOTAL_STAGES:
        raise ValueError(
            f"Reaching t={end:g} in steps of {step:g} takes {steps:.3g} steps with {stages:.3g} "
            f"stages, and the limits are {_MAX_STEPS:,} and {_MAX_TOTAL_STAGES:,}. Use a longer "
            f"max_step, a shorter time or a coarser grid. {LOOSE_BOUNDS}"
        )
