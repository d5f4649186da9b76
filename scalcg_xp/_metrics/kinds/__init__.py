"""The kinds of structure that a leaf's factor may have. Each is a folder and a row."""

from scalcg_xp._metrics.kinds import diagonal, graph, grid, kronecker
from scalcg_xp._metrics.kinds.factor import Kind

# A checkpoint stores a kind's place here, and a metric is named after the last kind that it has.
KINDS = (
    Kind("diagonal", diagonal.DiagonalFactor, diagonal.applies, diagonal.screen, diagonal.fit,
         misfit=diagonal.MISFIT, share=0.0, least_size=8, steps=4, wait=0.05, iterations=4,
         vectors=10, needs=""),
    Kind("grid", grid.GridFactor, grid.applies, grid.screen, grid.fit,
         misfit=2.0, share=0.3, least_size=200, steps=2, wait=1.0, iterations=4,
         vectors=10, needs="an array with an axis of 16 entries or more"),
    Kind("kronecker", kronecker.KroneckerFactor, kronecker.applies, kronecker.screen, kronecker.fit,
         misfit=1.0, share=0.65, least_size=100, steps=20, wait=0.05, iterations=12,
         vectors=8, needs="at least 4 pairs, and an array of several axes with one of at most 256"),
    Kind("graph", graph.GraphFactor, graph.applies, graph.screen, graph.fit,
         misfit=1.0, share=0.65, least_size=2, steps=2, wait=0.15, iterations=4,
         vectors=14, entries=graph.entries, reads_graph=True,
         needs="graph=, or an array with an axis of 5 entries or more"),
)  # fmt: skip
DIAGONAL = KINDS[0]
