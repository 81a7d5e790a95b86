"""Kernels, and the groups of features that stand for them."""
