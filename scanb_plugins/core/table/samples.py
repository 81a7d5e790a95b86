"""River's samples (numbers, dicts, arrays and objects) as the rows of a stream."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Floats, Ints, Points
from scanb_plugins.core.features.kernels import Custom, Graph
from scanb_plugins.core.features.similarity import Called
from scanb_plugins.core.options import Options
from scanb_plugins.core.table import cells, forms, read
from scanb_plugins.core.table.layout import MAX_WIDTH, Layout, Sample, Slot, TooManyKeys
from scanb_plugins.core.table.times import Times, read_stamp

_CHUNK = 4_096
_KEPT_VALUES = 20_000_000
"""Past this many values, checked rows are not kept but read again as they are needed: sparse dicts make wide rows."""


@dataclass(frozen=True)
class Batch:
    """A run of `length` samples in one layout: the rows that were kept, and their positions in the run."""

    rows: Points
    positions: Ints
    length: int
    layout: Layout | None
    skipped: tuple[Hashable, ...] = ()
    """For each sample that was left out, the first column that was missing, or None if all of them were."""
    start: int = 0
    """Where the run begins in the input."""
    times: Times | None = None
    """The times of the whole input."""

    @property
    def clock(self) -> Floats | None:
        """The time of each row on the wall clock."""
        return None if self.times is None else self.times.clock[self.start + self.positions]

    @property
    def instants(self) -> Floats | None:
        """The time of each row in UTC, by which to judge their order."""
        return None if self.times is None else self.times.instants[self.start + self.positions]

    @property
    def dated(self) -> bool:
        """Whether `clock` is in seconds."""
        return self.times is not None and self.times.dated

    def stamp(self, position: int) -> Any:
        """The user's own stamp at a position in the run, or None if there are no times."""
        return None if self.times is None else self.times.stamps[self.start + int(position)]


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
        keyed = layout is not None and layout.keyed
        if forms.holds_records(samples):
            if layout is None or keyed:
                return lambda: self._dicts(samples, layout or Layout((), keyed=True))
            if any(isinstance(sample, Mapping) for sample in samples):
                raise TypeError(f"each sample must be {len(layout.slots)} number(s), as before; {self.name} has a dict")
            samples = [sample if cells.is_missing(sample) else sample.tolist() for sample in samples]
        if layout and isinstance(samples, list | tuple) and all(map(cells.is_missing, samples)):
            samples = np.full((len(samples), len(layout.slots)), np.nan)
            if keyed:
                return lambda: self._dicts([None] * len(samples), layout)
        source = forms.columns_of(samples, self.name)
        if layout and keyed:
            source = source if source.named else self._named(source, layout)
        elif layout or not (source.named or source.categorical or (source.takes_text and _has_text(source.parts[0]))):
            return lambda: [self._array(source)]
        return lambda: self._frame(source)

    def _named(self, source: forms.Columns, layout: Layout) -> forms.Columns:
        """Columns with no names, under the keys of the dicts that came before them."""
        keys = tuple(dict.fromkeys(layout.order + layout.columns))
        widths = [len(layout.spans.get((key, False), "1")) for key in keys]
        if sum(widths) != len(source.names):
            raise ValueError(
                f"each sample must be a dict, or {sum(widths)} number(s) in the order of its keys, as before; "
                f"{self.name} has {len(source.names)} number(s)"
            )
        parts, stops = source.parts, np.cumsum(widths)
        parts = [parts[stop - 1] if w == 1 else parts[stop - w : stop].T for w, stop in zip(widths, stops, strict=True)]
        for key, part in zip(keys, parts, strict=True):
            if (key, True) in layout.spans and key not in layout.coded and part.dtype.kind in "biu":
                raise ValueError(f"each sample must be a dict, as before: {key!r} is text, but {self.name} has numbers")
        return forms.Columns(keys, parts, True, True, frozenset(keys if source.categorical else ()))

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
        layout = self.layout or self.allowed(Layout(tuple((column, False) for column in columns)))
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
        return Batch(rows, positions, len(values), layout, _culprits(np.isnan(values[gaps]), names))

    def _frame(self, source: forms.Columns) -> Iterator[Batch]:
        """Named columns. Plain ones are read a column at a time, and the rest a row at a time, as dicts."""
        layout = self.layout or Layout((), keyed=True)
        length, known = len(source.parts[0]), layout.numbers.keys() | layout.coded
        coded = (
            k for k, part in zip(source.names, source.parts, strict=True) if k in source.categorical and _coded(part)
        )
        if declared := tuple(key for key in coded if key not in known):
            layout = replace(layout, coded=layout.coded + declared)
        plain = [self._plain(part, key, layout) for key, part in zip(source.names, source.parts, strict=True)]
        if any(column is None for column in plain):
            lists = (list(part) if part.ndim > 1 else part.tolist() for part in source.parts)
            yield from self._dicts(
                (dict(zip(source.names, row, strict=True)) for row in zip(*lists, strict=True)), layout
            )
            return
        slots: list[Slot] = [column[0] for column in plain if column]
        values = np.column_stack([column[1] for column in plain if column])
        gaps = read.skipped_rows(values, source.names, self.options.missing, self.name)
        present, start = ~np.isnan(values) & ~gaps[:, None], 0
        started, first = self.layout is not None, int(gaps.argmin()) if not gaps.all() else length
        while start < length:
            if not started and start == first:
                layout, started = replace(layout, order=source.names), True
            sample = {slot: 0.0 for slot, there in zip(slots, present[start], strict=True) if there}
            layout = self._admitting(layout, sample, start)
            held = np.array([slot in layout.spans for slot in slots])
            later = present[start:, ~held].any(axis=1)
            stop = first if not started else start + int(later.argmax()) if later.any() else length
            positions = np.flatnonzero(~gaps[start:stop])
            rows = np.full((len(positions), len(layout.slots)), np.nan)
            rows[:, [layout.spans[s].start for s in slots if s in layout.spans]] = values[start + positions][:, held]
            skipped = _culprits(np.isnan(values[start:stop][gaps[start:stop]]), source.names)
            yield Batch(rows, positions, stop - start, layout if started else None, skipped, start)
            start = stop

    def _plain(self, values: Points, key: Hashable, layout: Layout) -> tuple[Slot, Floats] | None:
        """A column of ordinary numbers or of categories alone, with its slot. None for any other."""
        if values.dtype.kind in "mMc":
            cells.as_numbers(values, key, self.name)
        if values.ndim > 1 or ((key, False) in layout.spans and key not in layout.numbers):
            return None
        if values.dtype.kind in "biuf" and key not in layout.coded:
            large = values.dtype.kind in "iu" and max(int(values.max()), -int(values.min())) > cells.EXACT
            return None if large else ((key, False), values.astype(float))
        items = values.tolist()
        kinds = {type(item) for item in items if not cells.is_missing(item)}
        if key in layout.coded or kinds == {str}:
            return (key, True), np.array([math.nan if cells.is_missing(v) else layout.labels[v] for v in items])
        return ((key, False), cells.as_numbers(values, key, self.name)) if kinds <= {float, bool} else None

    def _dicts(self, samples: Iterable[Any], layout: Layout) -> Iterator[Batch]:
        started = self.layout is not None
        rows: list[Any] = []
        positions: list[int] = []
        skipped: list[Hashable] = []
        start = 0

        def run() -> Batch:
            values = np.array(rows, dtype=float).reshape(len(rows), len(layout.slots))
            kept, length = np.array(positions, dtype=np.int64) - start, len(rows) + len(skipped)
            return Batch(values, kept, length, layout if started else None, tuple(skipped), start)

        for position, x in enumerate(samples):
            following = layout
            row: Any = layout.known_row(x) if started and type(x) is dict else None
            if row is None:
                sample, gaps = self._sample(x, position, layout)
                if gaps and (self.options.missing == "skip" or not (started or forms.is_record(x))):
                    skipped.append(gaps[0] if sample else None)
                    continue
                following = self._admitting(
                    layout if started else replace(layout, order=tuple(x.keys())), sample, position
                )
                row = following.row(sample)
            if following is not layout or len(rows) == _CHUNK:
                if position > start:
                    yield run()
                rows, positions, skipped, start, layout, started = [], [], [], position, following, True
            rows.append(row)
            positions.append(position)
        yield run()

    def _sample(self, x: Any, position: int, layout: Layout) -> tuple[Sample, list[Hashable]]:
        """A checked dict, and its keys that have gaps."""
        row = "" if self.name == "x" else f"row {position}"
        if cells.is_missing(x):
            if self.options.missing == "raise":
                raise ValueError(f"{row}{row and ' of '}{self.name} is missing; {cells.GAP_HINT}")
            return {}, [None]
        sample: Sample = {}
        gaps = []
        for key, value in forms.as_record(x, f"row {position} of {self.name}").items():
            if isinstance(value, str) or (key in layout.coded and not cells.is_missing(value)):
                sample[key, True] = layout.labels[value]
                continue
            where = f"{row}{row and ', '}key {key!r} of {self.name}"
            if cells.is_vector(value):
                numbers = cells.as_vector(value, where)
                infinite, gap = bool(np.isinf(numbers).any()), bool(np.isnan(numbers).any())
                if not np.isnan(numbers).all():
                    sample[key, False] = numbers if len(numbers) > 1 else value[0]
            else:
                number = cells.as_number(value, where)
                infinite, gap = math.isinf(number), math.isnan(number)
                if not gap:
                    sample[key, False] = value[()] if isinstance(value, np.ndarray) else value
            if infinite:
                raise ValueError(f"{where} is infinite; values must be finite")
            if gap:
                if self.options.missing == "raise":
                    raise ValueError(f"{where} is missing (NaN or None); leave the key out, or {cells.GAP_HINT}")
                gaps.append(key)
        return sample, gaps

    def _admitting(self, layout: Layout, sample: Sample, position: int) -> Layout:
        following = layout.admitting(sample, self.seen + position, self.options.kernel.ignores_origin)
        return layout if following is layout else self.allowed(following)

    def allowed(self, layout: Layout) -> Layout:
        width, lags = len(layout.slots), self.options.lags
        if width * (lags + 1) > MAX_WIDTH:
            raise ValueError(f"columns × (lags + 1) must be at most {MAX_WIDTH:,}, got {width:,} × {lags + 1}")
        if self.direction != "both" and (width != 1 or layout.categories):
            raise ValueError(f"direction={self.direction!r} needs samples that are one number each")
        return layout


def _has_text(values: Points) -> bool:
    return values.dtype.kind == "O" and any(isinstance(value, str) for value in values)


def _coded(values: Points) -> bool:
    """Whether a categorical column needs saying so: text always is one, and booleans are 0 and 1."""
    return not all(isinstance(value, bool | np.bool_) or cells.is_missing(value) for value in values)


def _culprits(gaps: Points, names: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
    """`Batch.skipped` for rows with these gaps."""
    return tuple(None if row.all() else names[row.argmax()] for row in gaps)
