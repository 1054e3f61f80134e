"""What each of the CPU's tactics gains: the time without it, over the time with it."""

from unittest import mock

import jax
from completion import complete, problem
from features import DIRECTIONAL, U, diffusion
from measure import median_times, table, uniform
from stencil import cycle
from training import as_function, trained

import fedjax
from fedjax._backend import blocking, cpu
from fedjax._backend.accelerator import Accelerator
from fedjax._backend.backend import Backend


def tactics() -> None:
    layer, parameters = as_function(fedjax.nnx.Diffusion(64))
    large = uniform(4096, 4096)
    work = {
        "the layer's gradient": (trained(layer), parameters, uniform(16, 32, 32, 64)),
        "a 512² cycle": (cycle, U, uniform(512, 512)),
        "a 4096² cycle": (cycle, large, large),
        "FSI at 512²": (diffusion(**DIRECTIONAL), U),
        "`inpaint`": (complete, *problem((480, 640), 2, 0.01)),
    }
    without = {
        "Materialization": (
            "the layer's gradient",
            cpu.ShardedCpu,
            "materialize",
            Backend.materialize,
        ),
        "No shared subexpressions": (
            "the layer's gradient",
            cpu.ShardedCpu,
            "prevent_cse",
            Backend.prevent_cse,
        ),
        "Sums apart": ("`inpaint`", cpu.ShardedCpu, "before_sum", Backend.before_sum),
        "Groups of samples": ("the layer's gradient", cpu.Cpu, "vmap", Backend.vmap),
        "Packing": ("a 512² cycle", cpu.Cpu, "packing", Backend.packing),
        "Two steps per iteration": ("a 512² cycle", Accelerator, "run_loop", Backend.run_loop),
        "Threads": ("FSI at 512²", cpu.Cpu, "multithreaded", Backend.multithreaded),
        "Strips": ("a 4096² cycle", blocking, "BLOCK_BYTES", 1 << 40),
    }
    rows = []
    for name, (job, *patch) in without.items():
        function, *arguments = work[job]
        jax.clear_caches()
        on = jax.jit(function).lower(*arguments).compile()
        jax.clear_caches()
        with mock.patch.object(*patch):
            off = jax.jit(function).lower(*arguments).compile()
        arguments = jax.device_put(arguments)
        times = median_times({p: lambda p=p, x=arguments: p(*x) for p in (on, off)}, budget=1)
        rows.append([name, job, f"{times[off] / times[on]:.2f}×"])
    jax.clear_caches()
    table("The CPU's tactics", ["Tactic", "Work", "Time without it"], rows)
