"""How loops, batches and neighbours are written for each platform. Nothing here changes a value.

The numerical code takes a `Backend`, and writes its loops through it. To learn how that works,
read:

1. `backend.py`: what a backend offers, and the portable one.
2. `primitive.py`: how the choice of a backend is put off until JAX lowers the program.
3. `derivatives.py`: how such a call gets a gradient of its own. `taped.py` does the same for a
   loop whose length depends on the data, and `lockstep.py` runs such loops in a batch.
4. `accelerator.py`, `cpu.py`, `blocking.py` and `cpu_packing.py`: the tactics of each platform.

`_core/jax_internals.py` holds every use of JAX that is not public.
"""
