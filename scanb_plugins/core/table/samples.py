"""River's samples (numbers, dicts, arrays and objects) as the rows of a stream."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Points
from scanb_plugins.core.options import Options
from scanb_plugins.core.similarity.formulas import Called
from scanb_plugins.core.similarity.kernels import Custom, Graph
from scanb_plugins.core.table import cells, forms, read
from scanb_plugins.core.table.batch import Batch, first_gaps
from scanb_plugins.core.table.keyed import KeyedReader
from scanb_plugins.core.table.layout import Layout, TooManyKeys, is_plain
from scanb_plugins.core.table.times import Times, read_stamp

__all__ = ["Batch", "Reader"]

_KEPT_VALUES = 20_000_000
"""Past this many values, checked rows are not kept but read again as they are needed: sparse dicts make wide rows."""


@dataclass(frozen=True)
class Reader:
    """Checks the argument called `name` against the layout of a stream that has `seen` samples and holds `held`."""

    options: Options
    layout: Layout | None
    held: Points
    name: str
    seen: int = 0
    direction: str = "both"

    def one(self, x: Any, t: Any = None) -> Batch:
        """A single sample."""
        times = None
        if t is not None:
            clock, instant, dated = read_stamp(t)
            times = Times(np.array([clock]), np.array([instant]), dated, (t,))
        if self._is_row(x):
            return Batch(np.array([x], dtype=float), np.zeros(1, dtype=np.int64), 1, self.layout, times=times)
        if self._tabular and not forms.is_record(x) and not cells.is_missing(x):
            if isinstance(x, str | bytes) or not isinstance(x, Iterable) or getattr(x, "shape", None) == ():
                cells.as_number(x, self.name)
            elif len(shape := getattr(x, "shape", None) or np.array(x := list(x), dtype=object).shape) != 1:
                raise ValueError(f"{self.name} must be one sample, got shape {shape}; for several use update_many")
        (batch,) = self._checked([x])
        return batch if times is None else replace(batch, times=times)

    def many(self, samples: Any, t: Any = None) -> Iterator[Batch]:
        """An array, a frame or any iterable of samples, in runs. If any sample is refused, it is by this call.

        A new run starts wherever the layout changes, so the runs meet the layouts that a loop of `one` would.
        """
        samples, times = read.with_times(samples, t, self.name)
        return (replace(batch, times=times) for batch in self._checked(samples))

    def whole(self, samples: Any, t: Any = None) -> Batch:
        """The samples as one run in their last layout, for a reference. The stream's positions then start from 0."""
        batches = list(self.many(samples, t))
        last, filled = batches[-1], [batch for batch in batches if len(batch.rows)]
        if last.layout is None or not last.layout.keyed or not filled:
            return last if len(batches) == 1 else replace(last, length=last.start + last.length, start=0)
        positions = np.concatenate([batch.start + batch.positions for batch in filled])
        rows, done = np.full((len(positions), len(last.layout.slots)), np.nan), 0
        for batch in filled:
            rows[done : done + len(batch.rows), : batch.rows.shape[1]] = batch.rows
            done += len(batch.rows)
        length = last.start + last.length
        layout = replace(last.layout, last_seen=tuple(seen - length for seen in last.layout.last_seen))
        return Batch(rows, positions, length, layout, sum((batch.skipped for batch in batches), ()), 0, last.times)

    @property
    def _tabular(self) -> bool:
        return not self.options.kernel.takes_objects and not isinstance(self.options.kernel, Graph)

    def _is_row(self, x: Any) -> bool:
        """Whether `x` is a list or an array of plain numbers that fits the layout as it stands."""
        if not (self.layout and self.layout.takes_arrays and self._tabular):
            return False
        values = x.tolist() if type(x) is np.ndarray and x.dtype.kind in "biuf" else x
        return (
            type(values) in (list, tuple) and 0 < len(values) == len(self.layout.slots) and all(map(is_plain, values))
        )

    def _checked(self, samples: Any) -> Iterable[Batch]:
        if self.layout:
            self.layout.labels.trim(self.held)
        runs, size = self._route(samples), 0
        kept: list[Batch] = []
        try:
            for batch in runs():
                size += batch.rows.size + 20 * len(batch.layout.slots if batch.layout else ())  # a layout's own weight
                if size <= _KEPT_VALUES or not kept:
                    kept.append(batch)
        except TooManyKeys as error:
            if self.layout:
                self.layout.refused[0] += len(samples)
            raise ValueError(*error.args) from None
        return kept if kept[-1] is batch else runs()

    def _route(self, samples: Any) -> Callable[[], Iterable[Batch]]:
        """How to read these samples."""
        layout = self.layout
        if not len(samples):
            return lambda: [Batch(np.empty((0, 0)), np.empty(0, dtype=np.int64), 0, layout)]
        if not self._tabular:
            return lambda: [self._objects(samples)]
        reader = KeyedReader(self.options, layout, self.name, self.seen, self.direction)
        keyed = layout is not None and layout.keyed
        if forms.holds_records(samples):
            if layout is None or keyed:
                return lambda: reader.dicts(samples, layout or Layout((), keyed=True))
            if any(isinstance(sample, Mapping) for sample in samples):
                raise TypeError(f"each sample must be {len(layout.slots)} number(s), as before; {self.name} has a dict")
            samples = [sample if cells.is_missing(sample) else sample.tolist() for sample in samples]
        if layout and isinstance(samples, list | tuple) and all(map(cells.is_missing, samples)):
            samples = np.full((len(samples), len(layout.slots)), np.nan)
            if keyed:
                return lambda: reader.dicts([None] * len(samples), layout)
        source = forms.columns_of(samples, self.name)
        if layout and keyed:
            source = source if source.named else reader.named(source, layout)
        elif layout or not (source.named or source.categorical or (source.takes_text and _has_text(source.parts[0]))):
            return lambda: [self._array(source)]
        return lambda: reader.frame(source)

    def _objects(self, samples: Any) -> Batch:
        kernel = self.options.kernel
        missing = "skip" if self.options.missing == "watch" else self.options.missing
        table = read.read_values(samples, kernel, missing, self.name)
        layout, skipped = self.layout, (None,) * (table.length - len(table.rows))
        if len(table.values):
            if isinstance(kernel, Custom):  # an object that the kernel refuses must not get into the reference
                called, every = Called(kernel.function), np.arange(len(table.values))
                called.gram(table.values, (self.held if len(self.held) else table.values)[:1])
                if called.pairs(table.values, every, table.values, every).min() < 0:
                    raise ValueError("the kernel must give a k(x, x) of at least 0: it is a similarity, not a distance")
            layout = self._unkeyed(table.columns)
        return Batch(table.values, table.rows, table.length, layout, skipped)

    def _unkeyed(self, columns: tuple[Hashable, ...]) -> Layout:
        layout = self.layout or Layout(tuple((key, False) for key in columns)).checked(
            self.options.lags, self.direction
        )
        if len(columns) != len(layout.slots):
            width = len(layout.slots)
            raise ValueError(f"each sample must be {width} number(s), as before; {self.name} has {len(columns)}")
        return layout

    def _array(self, source: forms.Columns) -> Batch:
        """Samples with no keys."""
        values = forms.as_floats(source, self.name)
        gaps = read.skipped_rows(values, source.names, self.options.missing, self.name)
        if self.layout is None:  # until a sample has a value, a loop could not know the width
            gaps |= np.logical_and.accumulate(np.isnan(values).all(axis=1))
        positions = np.flatnonzero(~gaps)
        layout = self._unkeyed(source.names) if len(positions) else self.layout
        if layout and not self.layout and self.options.kernel.ignores_origin:
            origins = enumerate(cells.origin_of(part[positions[0]]) for part in source.parts)
            layout = replace(layout, origins=tuple((column, origin) for column, origin in origins if origin))
        for column, origin in layout.origins if layout and len(positions) else ():
            values[:, column] = cells.as_numbers(source.parts[column], column, self.name, origin)
        names = layout.columns if layout and len(positions) else source.names
        rows = values[positions] if gaps.any() else values
        return Batch(rows, positions, len(values), layout, first_gaps(np.isnan(values[gaps]), names))


def _has_text(values: Points) -> bool:
    return values.dtype.kind == "O" and any(isinstance(value, str) for value in values)
