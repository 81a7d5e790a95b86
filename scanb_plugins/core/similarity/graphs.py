"""A graph as a row of numbers."""

from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Floats

MAX_NODES = 2_000
SUMMARIES = (
    *("nodes", "edges", "triangles", "degree spread"),
    *("least degree", "lower degree", "median degree", "upper degree", "greatest degree"),
    *("first eigenvalue", "second eigenvalue", "last eigenvalue"),
)


def adjacency(graph: Any) -> Floats:
    """A dense or SciPy sparse adjacency matrix as a square array of floats."""
    try:
        shape = np.shape(graph)
    except ValueError:
        shape = ()
    if len(shape) != 2 or shape[0] != shape[1] or not 0 < shape[0] <= MAX_NODES:
        raise ValueError(f"a graph must be a square adjacency matrix of 1 to {MAX_NODES:,} nodes, got shape {shape}")
    matrix = np.asarray(graph.toarray() if hasattr(graph, "toarray") else graph)
    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"an adjacency matrix must hold numbers, got {matrix.dtype}")
    return matrix.astype(float)


def summarise(matrix: Floats) -> Floats:
    """The `SUMMARIES` of a graph, which do not depend on how its nodes are numbered. Directions are averaged out."""
    if not np.isfinite(matrix).all():
        return np.full(len(SUMMARIES), np.inf if np.isinf(matrix).any() else np.nan)
    matrix = (matrix + matrix.T) / 2
    degrees, spectrum = matrix.sum(axis=1), np.linalg.eigvalsh(matrix)
    triangles = np.sum(matrix @ matrix * matrix) / 6
    counts = [len(matrix), np.sqrt(abs(degrees.sum()) / 2), np.cbrt(triangles), degrees.std()]
    extremes = spectrum[[-1, max(-2, -len(matrix)), 0]]
    summaries = np.r_[counts, np.quantile(degrees, [0, 0.25, 0.5, 0.75, 1]), extremes]
    # Rounding error must not tell two numberings of one graph apart.
    unit = 2.0 ** (np.frexp(np.abs(matrix).max())[1] - 24)
    return np.asarray(np.r_[len(matrix), np.round(summaries[1:] / unit) * unit])
