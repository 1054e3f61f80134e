"""Time stepping for any `Equation`. It knows nothing of images or graphs.

Three records describe time:

- `StepOptions` (options.py): what the user asked for.
- `Plan` (plan.py): the cycles that will run, worked out before anything is traced.
- `Scheme` (scheme.py): one cycle's coefficients, and the step that uses them.

`integrate.py` runs a plan, and `reversal.py` differentiates a cycle in constant memory.

`simulate` has no plan. Its loop in `controlled/` chooses the steps as it runs, and takes them with
one of the methods in `steppers/`.
"""
