"""The manual's picture of the bank and the scan: three small kernels on a table whose correlation changes."""

import argparse

import numpy as np
from matplotlib import pyplot

ROWS, CHANGE = 600, 380


def scan(feature):
    """The pooled statistic of each split: n₁n₂ / n times the squared difference of means, in variances."""
    left = np.arange(1, ROWS)
    totals = np.cumsum((feature - feature.mean()) / feature.std())[:-1]
    return totals**2 * ROWS / (left * (ROWS - left))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="bank.png")
    x, noise = np.random.default_rng(0).normal(size=(2, ROWS))
    y = np.where(np.arange(ROWS) < CHANGE, noise, 0.7 * x + 0.51**0.5 * noise)
    features = {"mean: y": y, "spread: |y|": np.abs(y), "pair: x · y": x * y}

    figure, axes = pyplot.subplots(3, 3, figsize=(10, 4), sharex=True, layout="constrained")
    axes[2, 0].remove()
    for ax, name, column in zip(axes[:, 0], "xy", (x, y), strict=False):
        ax.plot(column, "0.4", linewidth=0.5)
        ax.set_ylabel(name, rotation=0)
    for (_, middle, right), (name, feature) in zip(axes, features.items(), strict=True):
        middle.plot(feature, "0.7", linewidth=0.5)
        for start, end in (0, CHANGE), (CHANGE, ROWS):
            middle.hlines(feature[start:end].mean(), start, end, "C0", zorder=3)
        middle.set_ylabel(name)
        right.plot(scan(feature))
        right.set_ylim(0, 1.1 * scan(x * y).max())
    for ax in figure.axes:
        ax.axvline(CHANGE, color="C3", linewidth=0.8)
    for ax, title in zip(axes[0], ("The columns", "Each kernel's feature", "Its scan over the splits"), strict=True):
        ax.set_title(title)
    axes[1, 0].tick_params(labelbottom=True)
    figure.savefig(parser.parse_args().output, dpi=90)


if __name__ == "__main__":
    main()
