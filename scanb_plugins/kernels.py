"""Kernels with set parameters, for the `kernel` option of every detector."""

from scanb_plugins._pickles import publish
from scanb_plugins.core.similarity.kernels import RBF, Cosine, Graph, Laplacian, Linear, Polynomial

__all__ = ["RBF", "Cosine", "Graph", "Laplacian", "Linear", "Polynomial"]

publish(__name__)
