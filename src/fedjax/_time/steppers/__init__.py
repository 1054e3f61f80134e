"""The methods that take one step of `simulate`, estimate its error, and pull a cotangent back.

- stepper.py: what the loop asks of such a method.
- explicit.py: RKL2, with as many stages as each step needs.
- implicit.py: a Rosenbrock method for one spatial axis, which solves with banded.py.
"""
