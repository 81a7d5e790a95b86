"""Kernels and the bank of them, the Scan B-statistic, and its law when nothing changes."""
