"""The kernels that a user can name, and their formulas."""
