"""Samples with keys, as dicts or as the rows of a frame, in the columns of a stream."""

import math
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.options import Options
from scanb_plugins.core.table import cells, forms, read
from scanb_plugins.core.table.batch import Batch, first_gaps
from scanb_plugins.core.table.layout import Layout, Sample, Slot

_CHUNK = 4_096


@dataclass(frozen=True)
class KeyedReader:
    """Reads the argument called `name` for a stream that has `seen` samples and this `layout`, if it has one yet."""

    options: Options
    layout: Layout | None
    name: str
    seen: int
    direction: str

    def named(self, source: forms.Columns, layout: Layout) -> forms.Columns:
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

    def frame(self, source: forms.Columns) -> Iterator[Batch]:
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
            yield from self.dicts(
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
            skipped = first_gaps(np.isnan(values[start:stop][gaps[start:stop]]), source.names)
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

    def dicts(self, samples: Iterable[Any], layout: Layout) -> Iterator[Batch]:
        """Dicts, from `layout` on, in a run for each layout."""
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
        return layout if following is layout else following.checked(self.options.lags, self.direction)


def _coded(values: Points) -> bool:
    """Whether a categorical column needs saying so: text always is one, and booleans are 0 and 1."""
    return not all(isinstance(value, bool | np.bool_) or cells.is_missing(value) for value in values)
