"""The loop of `simulate`, which chooses its steps while it runs. From the outside in:

- solve.py: the entry, which joins the run to its derivatives.
- refinement.py: repeats the run with shorter steps, until two runs agree to the tolerance.
- comparison.py: how far apart two runs are.
- march.py: one run, from interval to interval and from step to step.
- control.py: how long the next step is, and whether the last one was good enough.
- depletion.py: one error that no estimate sees, where a concentration runs out.
- replay.py: takes the recorded steps again for a derivative, forwards or backwards.

They share these:

- task.py: what is to be simulated, and the intervals between its readings and jumps.
- tape.py: the record of a run's steps, and the states that a gradient keeps.
"""
