"""Run length and delay of any river drift detector."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scanb_plugins.compare import checks
from scanb_plugins.compare.estimate import Estimate, average, samples_per_alarm
from scanb_plugins.compare.laws import Law, as_law, draw_change, draw_lazily
from scanb_plugins.compare.runner import CHANGE, NO_CHANGE, Runner, Trial, fresh_copy
from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.options import check_int
from scanb_plugins.core.table import forms, read
from scanb_plugins.river import ScanBDrift
from scanb_plugins.river.detector import stream_of

MAX_LENGTH = 20_000
_SILENT_RUNS = 16
_BATCH = 128


def run_length(
    detector: Any,
    law: Law | ArrayLike,
    *,
    runs: int = 400,
    max_length: int = MAX_LENGTH,
    reference: int = 0,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = False,
) -> Estimate:
    """The average run length (ARL): the samples up to the first false alarm, warm-up included.

    Parameters
    ----------
    detector : river drift detector
        Anything with ``update`` and ``drift_detected``. Every run uses a copy of it as it stands.
    law : callable or data
        ``law(rng, n)`` returns `n` samples with no change. Recorded data is resampled by `Bootstrap`.
    runs : int
        The interval is about ±200% / √runs. If the first 16 see no alarm in 20,000 samples, the rest are skipped.
    max_length : int
        A run is cut off here. The estimate is the samples watched over the alarms raised, so it may be larger.
    reference : int
        If not 0, each run begins with ``detector.fit`` on this many further samples, which do not count.
    seed : int
        Fixes the data and the detector's own random generators.
    n_jobs : int
        Processes, as in joblib: -1 uses every core. The result does not depend on it.
    progress : bool
        Show a progress bar.

    Examples
    --------
    >>> from river.drift import PageHinkley
    >>> print(run_length(PageHinkley(threshold=20), lambda rng, n: rng.normal(size=n)))
    240 (227 to 255)
    """
    trial = false_alarm_trial(detector, as_law(law), max_length, reference)
    with Runner(seed, n_jobs, progress) as runner:
        return measure_run_length(runner, trial, check_int("runs", runs, 2))


def delay(
    detector: Any,
    before: Law | ArrayLike,
    after: Law | ArrayLike,
    *,
    change_at: int = 250,
    horizon: int = 500,
    runs: int = 400,
    reference: int = 0,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = False,
) -> Estimate:
    """The mean number of samples after a change, up to and including the one that raises the alarm.

    A run with a false alarm before the change is left out: the result's `runs` counts the others, and its `cut_off`
    counts the misses among them. With none left, the mean is NaN.

    Parameters
    ----------
    detector : river drift detector
    before, after : callable or data
        The laws on the two sides of the change.
    change_at : int
        The number of samples before the change.
    horizon : int
        The number of samples after it. A miss counts as this many.
    runs, reference, seed, n_jobs, progress
        As in `run_length`.

    Examples
    --------
    >>> from river.drift import PageHinkley
    >>> print(delay(PageHinkley(), lambda rng, n: rng.normal(0, 1, n), lambda rng, n: rng.normal(1, 1, n)))
    43.7 (42.5 to 44.9)
    """
    trial = delay_trial(detector, as_law(before), as_law(after), change_at, horizon, reference)
    with Runner(seed, n_jobs, progress) as runner:
        return measure_delay(runner, trial, check_int("runs", runs, 2), horizon)


@dataclass(frozen=True, eq=False)
class Trace:
    """What a detector showed after each sample of a stream.

    Attributes
    ----------
    statistic, threshold : array
        The detector's attributes of these names. NaN where it had none, as during a warm-up.
    alarms : list of int
        The positions of the samples that raised an alarm.
    times : sequence or None
        Each sample's time, if the stream had times.
    """

    statistic: Floats
    threshold: Floats
    alarms: list[int]
    times: Any = None


def trace(detector: Any, stream: ArrayLike, *, t: Any = None) -> Trace:
    """Feed a stream to a detector, which is updated, and record its statistic, threshold and alarms.

    `t` gives the times, as in `ScanBDrift.update_many`. By default a pandas index of times is used.

    Examples
    --------
    >>> from river.drift import PageHinkley
    >>> trace(PageHinkley(), [0] * 100 + [10] * 100).alarms
    [105]
    """
    checks.drift_detector(detector)
    data, times = read.with_times(stream, t, "stream")
    ours = isinstance(detector, ScanBDrift)
    shown, alarms = [], []
    for i, x in enumerate(_own_samples(detector, data) if ours else as_items(checks.samples("stream", data))):
        if ours and times:
            detector.update(x, t=times.stamps[i])
        else:
            detector.update(x)
        shown.append([getattr(detector, name, None) for name in ("statistic", "threshold")])
        if detector.drift_detected:
            alarms.append(i)
    statistic, threshold = np.array(shown, dtype=float).reshape(-1, 2).T
    return Trace(statistic, threshold, alarms, times.plain_stamps if times else None)


def false_alarm_trial(detector: Any, law: Law, max_length: int, reference: int) -> Trial:
    """A run with no change. Its outcome is the samples watched, and whether the last raised an alarm."""
    max_length, reference = check_int("max_length", max_length, 1), check_int("reference", reference, 0)
    checks.drift_detector(detector, reference)

    def trial(rng: np.random.Generator) -> tuple[int, bool]:
        pieces = draw_lazily(law, int(rng.integers(2**63)), reference + max_length, first=reference)
        return _watch(fresh_copy(detector, rng), pieces, reference)

    return trial


def delay_trial(detector: Any, before: Law, after: Law, change_at: int, horizon: int, reference: int) -> Trial:
    """A run with a change. Its outcome is the samples watched since then, and whether the last raised an alarm."""
    change_at, horizon = check_int("change_at", change_at, 0), check_int("horizon", horizon, 1)
    reference = check_int("reference", reference, 0)
    checks.drift_detector(detector, reference)

    def trial(rng: np.random.Generator) -> tuple[int, bool]:
        stream = draw_change(before, after, rng, reference + change_at, horizon)
        watched, alarm = _watch(fresh_copy(detector, rng), [stream], reference)
        return watched - change_at, alarm

    return trial


def measure_run_length(runner: Runner, trial: Trial, runs: int) -> Estimate:
    """Summarise the runs of a `false_alarm_trial`."""
    outcomes = runner.run(trial, NO_CHANGE, range(min(runs, _SILENT_RUNS)))
    never_alarms = not outcomes[:, 1].any() and outcomes[0, 0] >= MAX_LENGTH
    if runs > _SILENT_RUNS and not never_alarms:
        outcomes = np.concatenate([outcomes, runner.run(trial, NO_CHANGE, range(_SILENT_RUNS, runs))])
    return samples_per_alarm(*outcomes.T)


def measure_delay(runner: Runner, trial: Trial, runs: int, horizon: int) -> Estimate:
    """Summarise the runs of a `delay_trial`."""
    outcomes = runner.run(trial, CHANGE, range(runs))
    watched, alarm = outcomes[outcomes[:, 0] > 0].T
    return average(watched, 1, horizon, cut_off=int(np.sum(alarm == 0)))


def as_items(data: NDArray[Any]) -> list[Any]:
    """Samples as river's detectors take them: one column becomes plain Python numbers."""
    return data.ravel().tolist() if data.shape[1:] in ((), (1,)) else list(data)


def _own_samples(detector: ScanBDrift, data: Any) -> Iterable[Any]:
    """Samples with their labels and gaps, which our detector checks for itself."""
    takes_objects, layout = stream_of(detector).settings.options.kernel.takes_objects, stream_of(detector).layout
    if not forms.is_frame(data) or takes_objects or (layout and not layout.keyed):
        return forms.as_objects(data)
    source = forms.columns_of(data, "stream")
    return (dict(zip(source.names, row, strict=True)) for row in zip(*source.parts, strict=True))


class _EachColumn:
    """Copies of a detector that takes one number, one for each column. An alarm in any counts."""

    def __init__(self, copies: list[Any]) -> None:
        self.copies, self.drift_detected = copies, False

    def update(self, x: NDArray[Any]) -> None:
        for detector, value in zip(self.copies, x.tolist(), strict=True):
            detector.update(value)
        self.drift_detected = any(detector.drift_detected for detector in self.copies)


def _watch(detector: Any, pieces: Iterable[NDArray[Any]], reference: int) -> tuple[int, bool]:
    """Fit on the first `reference` samples, and feed the others until an alarm."""
    watched = 0
    for piece in pieces:
        if not watched and piece.ndim == 2 and piece.shape[1] > 1 and type(detector).__module__.startswith("river."):
            detector = _EachColumn([copy.deepcopy(detector) for _ in range(piece.shape[1])])
        if reference:
            detector.fit(as_items(piece[:reference]))
            piece, reference = piece[reference:], 0
        for start in range(0, len(piece), _BATCH):
            batch = piece[start : start + _BATCH]
            position = _first_alarm(detector, batch)
            if position is not None:
                return watched + position + 1, True
            watched += len(batch)
    return watched, False


def _first_alarm(detector: Any, batch: NDArray[Any]) -> int | None:
    # Other packages give the name update_many other meanings, so only ours is trusted to return the alarms.
    if type(detector) is ScanBDrift and batch.dtype != object:
        return next(iter(detector.update_many(batch)), None)
    try:
        for position, x in enumerate(as_items(batch)):
            detector.update(x)
            if detector.drift_detected:
                return position
    except (TypeError, ValueError) as error:
        if batch[:1].size > 1 or isinstance(batch[0], dict):
            name = type(detector).__name__
            raise TypeError(f"{name} failed on a sample of several columns; most take one number: {error}") from error
        raise
    return None
