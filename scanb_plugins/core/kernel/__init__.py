"""The bank of kernels, the Scan B-statistic in their features, and its two tests."""
