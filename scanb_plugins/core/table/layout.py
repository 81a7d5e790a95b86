"""What the columns of a stream are, and how a dict becomes a row."""

import math
import zlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.table.cells import EXACT, as_label, as_number, not_categories, origin_of

MAX_KEYS = 1_000
KEY_LIFE = 1_000
"""The samples for which a key counts towards `MAX_KEYS` after it was last seen."""
MAX_WIDTH = 2_048
_LABELS = 4_096
_BOUNDED = frozenset({float, bool, np.float64, np.float32, np.int32, np.bool_})

Slot = tuple[Hashable, bool]
"""A key, and whether its value is a category."""
Sample = dict[Slot, Any]
"""A checked dict without its gaps: numbers, the codes of categories, and arrays for vectors."""


class TooManyKeys(ValueError):
    """A sample has more new keys than there is room for."""


def is_plain(value: Any) -> bool:
    """Whether `value` is a finite number of a common type, which a float holds exactly."""
    kind = type(value)
    return (kind in _BOUNDED and math.isfinite(value)) or (
        (kind is int or kind is np.int64) and -EXACT <= value <= EXACT
    )


class Labels(dict[Hashable, float]):
    """The code of each category that was seen lately. Only the naming of a category depends on what is kept here."""

    _limit = _LABELS

    def __missing__(self, label: Hashable) -> float:
        """Only equality matters, and a code is the same in every process."""
        label = as_label(label)
        code = self[label] = float(zlib.crc32(str(label).encode("utf-8", "surrogatepass")))
        return code

    def among(self, codes: Floats) -> dict[Hashable, float]:
        """The labels that have one of these codes, in the order of the codes."""
        wanted = set(np.unique(codes).tolist())
        return dict(sorted(((label, code) for label, code in self.items() if code in wanted), key=lambda pair: pair[1]))

    def trim(self, held: Points) -> None:
        """If there are many labels, forget those that are not in the `held` rows."""
        if len(self) > self._limit:
            kept = self.among(held)
            self.clear()
            self.update(kept)
            self._limit = _LABELS + 2 * len(kept)


@dataclass(frozen=True)
class Layout:
    """What the columns of a stream are. It is replaced, not changed, so that a refused sample leaves no trace.

    It depends on the samples alone, and not on the detector's alarms, so a batch meets the same layouts as a loop.
    """

    slots: tuple[Slot, ...]
    """What each column holds. A vector's columns are adjacent, and all have its slot."""
    keyed: bool = False
    """Whether the samples are dicts. A row then has NaN for each key that is absent."""
    order: tuple[Hashable, ...] = ()
    """The keys of the first sample, which the columns of an array are taken to follow."""
    origins: tuple[tuple[int, int], ...] = ()
    """The columns of very large integers, each with what is subtracted from it."""
    coded: tuple[Hashable, ...] = ()
    """The keys whose numbers are categories, as a frame's types said."""
    last_seen: tuple[int, ...] = ()
    """Each column's position when it was last seen. Only samples with a new key are noted, so others cost nothing."""
    labels: Labels = field(default_factory=Labels, compare=False)
    refused: list[int] = field(default_factory=lambda: [0], compare=False)
    """How many samples were refused for their keys. They age the other keys, or the refusals could go on for ever."""

    @cached_property
    def spans(self) -> dict[Slot, range]:
        """The columns of each slot."""
        spans: dict[Slot, range] = {}
        for column, slot in enumerate(self.slots):
            spans[slot] = range(spans[slot].start if slot in spans else column, column + 1)
        return spans

    @cached_property
    def numbers(self) -> dict[Hashable, int]:
        """The column of each key that is one number, taken as it is."""
        shifted = dict(self.origins)
        single = ((key, span.start) for (key, kind), span in self.spans.items() if not kind and len(span) == 1)
        return {key: column for key, column in single if column not in shifted}

    @cached_property
    def categories(self) -> dict[Hashable, int]:
        """The column of each key that is a category."""
        return {key: column for column, (key, kind) in enumerate(self.slots) if kind}

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """Each column's key."""
        return tuple(key for key, _ in self.slots)

    @property
    def categorical(self) -> Points:
        """Which columns hold categories."""
        return np.array([categorical for _, categorical in self.slots], dtype=bool)

    @property
    def origin(self) -> Floats:
        """What was subtracted from each column."""
        shifted = dict(self.origins)
        return np.array([float(shifted.get(column, 0)) for column in range(len(self.slots))])

    @cached_property
    def takes_arrays(self) -> bool:
        """Whether an array of finite floats, one for each column, is a row as it stands."""
        keys = tuple(key for key, _ in self.spans)
        return not self.origins and not self.categories and self.order == keys[: len(self.order)]

    def saved(self, held: Points) -> dict[str, Any]:
        """The layout as plain data, with the labels of the categories in the `held` rows."""
        labels = self.labels.among(held[:, self.categorical]) if self.categories else ()
        names = ("slots", "keyed", "order", "origins", "coded", "last_seen")
        return {name: getattr(self, name) for name in names} | {"labels": tuple(labels)}

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> "Layout":
        """The layout that was `saved`. Format 1 has only `slots` and `keyed`."""
        layout = cls(
            tuple((key, bool(categorical)) for key, categorical in saved["slots"]),
            bool(saved["keyed"]),
            tuple(saved.get("order", ())),
            tuple((int(column), int(origin)) for column, origin in saved.get("origins", ())),
            tuple(saved.get("coded", ())),
            tuple(int(position) for position in saved.get("last_seen", ())),
        )
        width = len(layout.slots)
        adjacent = width <= MAX_WIDTH and sum(map(len, layout.spans.values())) == width
        if not adjacent or len(layout.last_seen) not in (0, width):
            raise ValueError("its columns do not agree")
        layout.labels.update({label: layout.labels[label] for label in saved.get("labels", ())})
        return layout

    def checked(self, lags: int, direction: str) -> "Layout":
        """This layout, which a detector with these settings must be able to watch."""
        width = len(self.slots)
        if width * (lags + 1) > MAX_WIDTH:
            raise ValueError(f"columns × (lags + 1) must be at most {MAX_WIDTH:,}, got {width:,} × {lags + 1}")
        if direction != "both" and (width != 1 or self.categories):
            raise ValueError(f"direction={direction!r} needs samples that are one number each")
        return self

    def decoded(self, rows: Floats) -> tuple[Floats, dict[int, tuple[Hashable, ...]]]:
        """Rows with their categories as a `Signal` has them, and its `categories`. An unknown label is None."""
        rows, categories = rows.copy(), {}
        for column in self.categories.values():
            present = ~np.isnan(rows[:, column])
            codes, rows[present, column] = np.unique(rows[present, column], return_inverse=True)
            names = {code: label for label, code in self.labels.among(codes).items()}
            categories[column] = tuple(names.get(code) for code in codes.tolist())
        return rows, categories

    def not_categories(self, rows: Floats) -> str | None:
        """A warning about the first key whose text in these rows does not hold categories, or None."""
        for key, column in self.categories.items():
            codes = rows[~np.isnan(rows[:, column]), column]
            if key not in self.coded and (reason := not_categories(self.labels.among(codes), len(codes), repr(key))):
                return f"Feature {reason}"
        return None

    def known_row(self, x: dict[Any, Any]) -> list[float] | None:
        """The row of a dict of known keys and plain values. None sends it the slow way, through `Reader`."""
        row, numbers = [math.nan] * len(self.slots), self.numbers
        for key, value in x.items():
            if (type(value) is float and value - value == 0) or is_plain(value):  # the first test is only quicker
                column = numbers.get(key)
            elif type(value) is str and value in self.labels:
                column, value = self.categories.get(key), self.labels[value]
            elif type(value) is np.ndarray and value.dtype.kind == "f" and np.isfinite(value).all():
                span = self.spans.get((key, False), range(0))
                if len(span) < 2 or value.shape != (len(span),):
                    return None
                row[span.start : span.stop] = value.tolist()
                continue
            else:
                return None
            if column is None:
                return None
            row[column] = value
        return row

    def row(self, sample: Sample) -> Floats:
        """The row of a sample whose slots all have columns."""
        row, shifted = np.full(len(self.slots), np.nan), dict(self.origins)
        for slot, value in sample.items():
            span = self.spans[slot]
            if (size := len(value) if type(value) is np.ndarray else 1) != len(span):
                raise ValueError(f"key {slot[0]!r} must have {len(span)} number(s), as before, got {size}")
            row[span.start : span.stop] = value if size > 1 else as_number(value, "", shifted.get(span.start, 0))
        return row

    def admitting(self, sample: Sample, position: int, shifts: bool) -> "Layout":
        """The layout with columns for the sample at `position`. With `shifts`, very large integers get an origin.

        Once there are `MAX_KEYS` columns, a new key takes over that of the key of its kind that has been gone longest.
        """
        new = [slot for slot in sample if slot not in self.spans]
        if not new:
            return self
        slots, origins = list(self.slots), dict(self.origins)
        seen = np.array(self.last_seen or [0] * len(slots), dtype=np.int64) - self.refused[0]
        seen[[self.spans[slot].start for slot in sample if slot in self.spans]] = position
        firsts = np.array([span.start for span in self.spans.values()], dtype=np.int64)
        live = int(np.count_nonzero(seen[firsts] > position - KEY_LIFE))
        if live + len(new) > MAX_KEYS:
            raise TooManyKeys(
                f"a detector watches at most {MAX_KEYS:,} keys in any {KEY_LIFE:,} samples, and "
                f"{new[max(0, MAX_KEYS - live)][0]!r} is one more; select or hash the features first"
            )
        last_seen = seen.tolist()
        gone = np.argsort(seen, kind="stable")[: np.count_nonzero(seen <= position - KEY_LIFE)].tolist()
        free = {
            False: (c for c in gone if not self.slots[c][1] and len(self.spans[self.slots[c]]) == 1),
            True: (c for c in gone if self.slots[c][1]),
        }
        for slot in new:
            size = len(sample[slot]) if type(sample[slot]) is np.ndarray else 1
            column = next(free[slot[1]], len(slots)) if size == 1 and len(slots) >= MAX_KEYS else len(slots)
            slots[column : column + size], last_seen[column : column + size] = [slot] * size, [position] * size
            origins[column] = origin_of(sample[slot]) if shifts else 0
        shifted = tuple((column, origin) for column, origin in origins.items() if origin)
        return replace(self, slots=tuple(slots), origins=shifted, last_seen=tuple(last_seen), refused=[0])
