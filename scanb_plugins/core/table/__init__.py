"""Any input as named columns of numbers and categories, with gaps and times."""
