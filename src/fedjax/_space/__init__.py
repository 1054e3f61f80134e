"""Space: where the unknowns lie, and the operators A that couple them. Knows nothing of time.

On images, `domain` checks the user's description and builds a `grid.Grid`, whose `layout` converts
between axis orders. Models use the grid and `smoothing` to build a `stencil` (also through
`tensor_stencils`) or a `filter_bank`. `components`, `coarsening`, `pyramid` and `window` serve
steady states.

Without a grid, the operator is a `matrix` or a `graph`, often applied as a table of `neighbours`.
`hubs` keeps their sums short.
"""
