"""The terms that act on u beside diffusion. Each is one class, and speaks for itself.

- term.py: the base class `Term`, with the recipe for a new one.
- sources.py: a constant source, a function of (u, t), a fidelity, and fixed pixels.
- border.py: the term that a `Dirichlet`, `Neumann` or `Robin` border makes on one side.
- border_crossings.py: the same where the flux is not linear in u, and what `observe` reads there.
- transport.py: what a velocity carries.
- state_function.py: a user's function of (u, t), for packed arrays.
"""
