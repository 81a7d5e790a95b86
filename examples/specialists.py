"""ScanB beside two specialists, on simulated series: Rbeast on trends and seasons, and ClaSP on repeating shapes.

pip install Rbeast claspy
python examples/specialists.py [--draws 20] [--quick]

A peer that is not installed is left out. ScanB and ClaSP run with their defaults. Rbeast is told the period, and keeps
the breaks of its trend that have a probability over 0.9.
"""

import argparse
import importlib.util
import time
from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

from scanb_plugins import ScanB, compare

MARGIN = 0.02
"""A step is found if there is just one break, within this share of the series' length."""


def scanb(x: np.ndarray, period: int = 0) -> list[int]:
    return ScanB().fit_predict(x)[:-1]


def rbeast(x: np.ndarray, period: int) -> list[int]:
    import Rbeast

    quiet = {"quiet": True, "print_param": False, "print_progress": False, "print_warning": False}
    trend = Rbeast.beast(x, start=0, deltat=1, period=period, mcmc_seed=1, **quiet).trend
    return sorted(int(at) for at, chance in zip(np.ravel(trend.cp), np.ravel(trend.cpPr), strict=True) if chance > 0.9)


def clasp(x: np.ndarray) -> list[int]:
    from claspy.segmentation import BinaryClaSPSegmentation

    return sorted(map(int, BinaryClaSPSegmentation(n_jobs=1).fit_predict(x)))


def metric(rng: np.random.Generator, n: int, period: int, kind: str, at: int) -> np.ndarray:
    """A line, a season and noise of unit variance, with a step of 3 at `at`."""
    t, phi = np.arange(n), 0.6 if kind == "dependent" else 0.0
    season = sum(4 / k * np.sin(2 * np.pi * (k * t / period + rng.random())) for k in (1, 2))
    white = rng.standard_t(4, n) / 2**0.5 if kind == "heavy tails" else rng.normal(size=n)
    total = rng.uniform(-15, 15) * t / n + lfilter([(1 - phi**2) ** 0.5], [1, -phi], white)
    total += (10 * ((t + rng.integers(period)) % period < period // 3)) if kind == "on and off" else season
    total += rng.choice([-3, 3]) * (t >= at)
    return 100 * np.exp(0.05 * total) if kind == "multiplicative" else total


SHAPES = (
    lambda phase: np.sin(2 * np.pi * phase),
    lambda phase: np.tanh(5 * np.sin(2 * np.pi * phase)),
    lambda phase: phase % 1,
    lambda phase: -(phase % 1),
    lambda phase: np.exp(6 * np.cos(2 * np.pi * phase)),
    lambda phase: np.sin(2 * np.pi * phase) + np.sin(6 * np.pi * phase),
)


def shapes(rng: np.random.Generator, segments: int, jitter: float, noise: float) -> tuple[np.ndarray, list[int]]:
    """Waveforms of one mean, variance and mean period, whose speed varies by `jitter`, and the breaks between them."""
    sizes = rng.integers(600, 1_200, segments) if segments > 1 else [2_500]
    speed = 1 + jitter * lfilter([(1 - 0.98**2) ** 0.5], [1, -0.98], rng.normal(size=sum(sizes)))
    breaks = np.cumsum(sizes)[:-1].tolist()
    phases = np.split(np.cumsum(speed) / rng.uniform(25, 60), breaks)
    waves = [SHAPES[k](phase) for k, phase in zip(rng.permutation(len(SHAPES)), phases, strict=False)]
    return np.concatenate([(w - w.mean()) / w.std() for w in waves]) + noise * rng.normal(size=sum(sizes)), breaks


def timed(method: Callable, cases: list[tuple]) -> tuple[list[list[int]], float]:
    """Each case's breaks, and the median CPU seconds, which leaves out any compiling."""
    found, seconds = [], []
    for case in cases:
        start = time.process_time()
        found.append(method(*case))
        seconds.append(time.process_time() - start)
    return found, float(np.median(seconds))


def methods(name: str, package: str, peer: Callable) -> dict[str, Callable]:
    if importlib.util.find_spec(package) is None:
        print(f"{name} is not installed, so ScanB runs alone: pip install {package}\n")
        return {"ScanB": scanb}
    return {"ScanB": scanb, name: peer}


def on_seasons(rng: np.random.Generator, draws: int) -> None:
    chosen = methods("Rbeast", "Rbeast", rbeast)
    print("| Series | Method | Any false break | Step found | Time over ScanB's |\n|---|---|---|---|---|")
    kinds = ("plain", 180, 12), ("multiplicative", 180, 12), ("heavy tails", 420, 7), ("dependent", 480, 24)
    for kind, n, period in (*kinds, ("on and off", 480, 24)):
        places = rng.integers(n // 4, 3 * n // 4, draws)
        cases, unit = [(metric(rng, n, period, kind, at), period) for at in [*[n] * draws, *places]], None
        for name, method in chosen.items():
            found, seconds = timed(method, cases)
            false, unit = np.mean([bool(breaks) for breaks in found[:draws]]), unit or seconds
            pairs = zip(found[draws:], places, strict=True)
            right = np.mean([len(breaks) == 1 and abs(breaks[0] - at) <= MARGIN * n for breaks, at in pairs])
            print(
                f"| {kind}, period {period} | {name} | {false:.0%} | {right:.0%} | {seconds / unit:.1f} |", flush=True
            )


def on_shapes(rng: np.random.Generator, draws: int) -> None:
    chosen = methods("ClaSP", "claspy", clasp)
    print("| Series | Method | Any false break | Covering | Time over ScanB's |\n|---|---|---|---|---|")
    for kind, jitter, noise in ("regular", 0, 0.3), ("irregular", 0.15, 0.3), ("irregular and noisy", 0.15, 0.8):
        cases, unit = [shapes(rng, count, jitter, noise) for count in [*[1] * draws, *rng.integers(2, 5, draws)]], None
        for name, method in chosen.items():
            found, seconds = timed(method, [(x,) for x, _ in cases])
            false, unit = np.mean([bool(breaks) for breaks in found[:draws]]), unit or seconds
            pairs = zip(cases[draws:], found[draws:], strict=True)
            covering = np.mean([compare.covering(truth, [*breaks, len(x)]) for (x, truth), breaks in pairs])
            print(f"| {kind} | {name} | {false:.0%} | {covering:.2f} | {seconds / unit:.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=20, help="series with a change, and without, for each row")
    parser.add_argument("--quick", action="store_const", dest="draws", const=1, help="one draw, to see that it runs")
    draws = parser.parse_args().draws
    on_seasons(np.random.default_rng(0), draws)
    print()
    on_shapes(np.random.default_rng(0), draws)


if __name__ == "__main__":
    main()
