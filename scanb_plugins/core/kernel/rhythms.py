"""The bank's kernels for how rows follow one another: memory, leads, the power in bands, and repeating shapes."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import correlate1d, uniform_filter1d

from scanb_plugins.core.arrays import Floats, Ints, centred, principal_axes
from scanb_plugins.core.kernel.inputs import View, delayed
from scanb_plugins.core.kernel.laws import SMALL, batches, named
from scanb_plugins.core.kernel.member import Member
from scanb_plugins.core.kernel.neighbours import Shapes

_FEWEST = 60
"""Fewer rows show no memory."""
_SLOW = 0.7
"""With a larger root a level stays put for so long that its products with the innovations only follow their mean."""
_LEADERS = 6
"""In a table of so many columns, each may lead each other."""
_HOPS, _FRAMES = (8, 24), 12
"""Frames of twice a hop give the spectrum, if there are so many of them."""
_BANDS, _AXES = 6, 6
_ROOT = 0.35
"""This root makes a periodogram's exponential ordinates nearly Gaussian."""
_HILBERT = np.array([-0.04, 0, -0.16, 0, -0.62, 0, 0.62, 0, 0.16, 0, 0.04])
"""A tapered Hilbert filter. It turns a wave by a quarter of a cycle, so that the two have a constant size."""
_CELL, _SLOWEST = 4, 48
"""An envelope is taken over at least so many rows, or half a cycle. A swing takes at most so many, or two cycles."""
SPECTRA = 8
"""So many of the moving columns have their spectra watched."""
_STRETCH = 24
"""The length of a repeating shape where there is no cycle."""
_SHAPE_COLUMNS = 4


def memory(view: View) -> Iterator[Member]:
    """Each column's product with its last value, those of all columns together, and one column's lead."""
    n, d = view.innovations.shape
    if n < _FEWEST:
        return
    for part in batches(np.flatnonzero(view.inputs.noisy), n):
        yield Member("lag", partial(_lag, part), named(view, part))
    if d > 1:
        yield Member("lags", lambda rows: np.einsum("ij,ij->i", rows.tame, delayed(rows.tame))[:, None, None])
    if 1 < d <= _LEADERS:
        for part in batches(np.argwhere(~np.eye(d, dtype=bool)), n):
            yield Member("lead", partial(_lead, part), named(view, part))


def _lag(columns: Ints, rows: View) -> Floats:
    """The score of an autoregression's first coefficient. A slow column's last innovation stands for its level."""
    now = rows.innovations[:, columns].clip(-2.2, 2.2)
    slow = (rows.standard.smooth | (rows.standard.roots > _SLOW))[columns]
    past = np.where(slow, now, rows.level_scores[:, columns].clip(-2.2, 2.2))
    return rows.with_gaps((now * delayed(past))[..., None], columns)


def _lead(chosen: Ints, rows: View) -> Floats:
    return np.asarray((rows.tame[:, chosen[:, 0]] * delayed(rows.tame)[:, chosen[:, 1]])[..., None])


def swings(view: View, cycles: list[int]) -> Iterator[Member]:
    """The log of each moving column's envelope. A vibration that starts is plain there, if not in its innovations.

    Each is judged by its own cycle, and those with like `cycles` are taken together.
    """
    cells = np.maximum(cycles, 2 * _CELL) // 2
    for octave in np.unique(np.log2(cells).astype(np.int64)).tolist():
        own = np.flatnonzero(cells >> octave == 1)
        cycle = max(cycles[each] for each in own)
        small = SMALL * _envelopes(own, cycle, view).mean(axis=0) + 1e-300
        about = [(column,) for column in view.inputs.moving[own].tolist()]
        yield Member("swing", partial(_swing, own, cycle, small), about, cycle=int(cells[own].max()), rhythm=cycle)


def _envelopes(columns: Ints, cycle: int, rows: View) -> Floats:
    own = rows.inputs.swings[:, columns]
    own = own - uniform_filter1d(own, max(2 * cycle, _SLOWEST), axis=0, mode="mirror")
    return np.asarray(np.hypot(own, correlate1d(own, _HILBERT, axis=0, mode="mirror")))


def _swing(columns: Ints, cycle: int, small: Floats, rows: View) -> Floats:
    return np.asarray(np.log(_envelopes(columns, cycle, rows) + small)[..., None])


def bands(view: View) -> Iterator[Member]:
    """The power in the loudest bands of short frames: in each band alone, and in the spectrum's peaks together."""
    n, d = view.inputs.swings.shape
    for hop in _HOPS:
        if d and n >= _FRAMES * hop:
            yield from _Bands(view, hop).members()


class _Bands:
    """The periodograms of frames that are `hop` rows apart, against their mean in the fitted rows."""

    def __init__(self, view: View, hop: int) -> None:
        self.view, self.hop = view, hop
        swings = centred(view.inputs.swings[:, :SPECTRA])
        squares = np.einsum("ij,ij->j", swings, swings) + 1e-300
        self.root = np.einsum("ij,ij->j", swings[1:], swings[:-1]) / squares
        self.unit = np.sqrt(squares / len(swings))
        self.limits = np.quantile(self._flattened(view), [0.02, 0.98], axis=0)
        power = self._power(view)
        self.usual = power.mean(axis=0) + 1e-12
        self.own = self._relative(power)

    def _flattened(self, rows: View) -> Floats:
        """The swings less what the row before predicts, so that the slowest band does not leak into the others."""
        swings = rows.inputs.swings[:, :SPECTRA] / self.unit
        return np.asarray(swings - self.root * np.vstack([swings[:1], swings[:-1]]))

    def _power(self, rows: View) -> Floats:
        """Frames × columns × bands."""
        hop = self.hop
        padded = np.pad(self._flattened(rows).clip(*self.limits), ((hop // 2, hop // 2), (0, 0)), "reflect")
        frames = sliding_window_view(padded, 2 * hop, axis=0)[::hop]
        taper = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop))
        transform = fft.rfft((frames - frames.mean(axis=2, keepdims=True)) * taper)[..., 1:]
        return np.asarray(transform.real**2 + transform.imag**2)

    def _relative(self, power: Floats) -> Floats:
        return np.asarray((power / self.usual).reshape(len(power), -1) ** _ROOT)

    def _of(self, rows: View) -> Floats:
        return self.own if rows is self.view else self._relative(self._power(rows))

    def members(self) -> Iterator[Member]:
        frames, d = len(self.own), len(self.usual)
        loudest = np.argsort(-self.usual.ravel(), kind="stable")[: _BANDS * d]
        about = [(int(column),) for column in self.view.inputs.moving[loudest // self.hop]]
        yield Member("band", lambda rows: self._of(rows)[:, loudest, None], about, self.hop)
        heights = self.usual / np.sqrt(np.median(self.usual, axis=1, keepdims=True))
        peaks = np.argsort(-heights.ravel(), kind="stable")[: min(frames // 3, 4 * d + 2)]
        units = self.own[:, peaks].std(axis=0) + 1e-12
        axes = principal_axes(self.own[:, peaks] / units)[1][:, : min(_AXES, frames // 6)] / units[:, None]
        yield Member("bands", lambda rows: (self._of(rows)[:, peaks] @ axes)[:, None], hop=self.hop)


def repeats(view: View, cycle: int) -> Iterator[Member]:
    """The shapes that the moving columns trace in each `cycle`, or in a fixed stretch if that is 0."""
    length = cycle * math.ceil(_STRETCH / 2 / cycle) if cycle else _STRETCH
    swings = view.inputs.swings[:, : min(_SHAPE_COLUMNS, view.inputs.tracing)]
    if swings.size and (shapes := Shapes.fit(swings, length)):
        width = swings.shape[1]
        yield Member(
            "rhythm", lambda rows: shapes(rows.inputs.swings[:, :width], rows is view)[:, None], hop=shapes.hop
        )
