"""The driver's side: a user's columns, checked, on their way to the workers and back.

They travel under names of our own, so a user's name never enters a query. They also travel in types that pandas keeps
exactly: it would round a long that stands beside a null, and confuse the hour that repeats when clocks go back.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from pyspark.sql import DataFrame, GroupedData
from pyspark.sql import functions as F
from pyspark.sql import types as T

from scanb_plugins.core.description import check_columns
from scanb_plugins.core.options import Options, check_names
from scanb_plugins.core.similarity.kernels import Graph
from scanb_plugins.core.table.forms import check_width
from scanb_plugins.core.table.known import Roles
from scanb_plugins.spark.series import LOW_BITS, Source


class _Route(NamedTuple):
    """The type in which a column travels, and the SQL that takes it there and back."""

    type: T.DataType
    there: str = "{}"
    back: str = "{}"


_EPOCH, _TICK = "TIMESTAMP_NTZ '1970-01-01 00:00:00'", "INTERVAL '0.000001' SECOND"
_DATES: dict[type, _Route] = {
    T.TimestampType: _Route(T.LongType(), "unix_micros({})", "timestamp_micros({})"),
    T.TimestampNTZType: _Route(T.LongType(), f"({{}} - {_EPOCH}) div {_TICK}", f"{_EPOCH} + {_TICK} * {{}}"),
    T.DateType: _Route(T.LongType(), "unix_date({})", "date_from_unix_date(int({}))"),
}
DETAILS: dict[str, T.DataType] = {
    "kind": T.StringType(),
    "column": T.StringType(),
    "detail": T.StringType(),
    "before": T.DoubleType(),
    "after": T.DoubleType(),
    "contributions": T.MapType(T.StringType(), T.DoubleType()),
    "description": T.StringType(),
}
"""The columns that `details=True` adds for breaks and alarms alike."""
_FLOATS = T.FloatType | T.DoubleType
_TEXT = T.StringType | T.CharType | T.VarcharType


@dataclass(frozen=True)
class Selection:
    """The key, time and value columns of a frame, and the columns that a result adds to the first two."""

    frame: DataFrame
    keys: list[T.StructField]
    time: T.StructField
    values: list[T.StructField]
    results: Mapping[str, T.DataType]

    @classmethod
    def of(
        cls, df: Any, key: Any, time: Any, values: Any, options: Options, results: Mapping[str, T.DataType]
    ) -> "Selection":
        """Find the columns that a user named. Those that explain the values travel with them."""
        if not isinstance(df, DataFrame):
            raise TypeError(f"df must be a Spark DataFrame, got {type(df).__module__}.{type(df).__name__}")
        if not isinstance(time, str):
            raise TypeError(f"time must be the name of one column, got {time!r}")
        fields = df.schema.fields
        fold = str if str(df.sparkSession.conf.get("spark.sql.caseSensitive")).lower() == "true" else str.lower

        def find(argument: str, name: str) -> int:
            found = [i for i, field in enumerate(fields) if field.name == name]
            found = found or [i for i, field in enumerate(fields) if fold(field.name) == fold(name)]
            if not found:
                raise ValueError(f"{argument} names the column {name!r}, but df has only {df.columns!r:.1000}")
            if len(found) > 1:
                raise ValueError(f"{argument} names the column {name!r}, but df has {len(found)} of that name")
            return found[0]

        keys, clock = [find("key", name) for name in _names("key", key)], find("time", time)
        watched = [find("values", name) for name in _names("values", values)]
        for argument, names in ("exog", options.exog), ("exposure", check_names("exposure", options.exposure)):
            for name in _names(argument, names) if names else ():
                if fields[place := find(argument, name)].name != name:
                    raise ValueError(f"{argument} names the column {name!r}, which df spells {fields[place].name!r}")
                watched += [place] * (place not in watched)
        check_width(len(watched), "values")
        for arguments, places in (("key and time", [*keys, clock]), ("values", watched)):
            place, count = Counter(places).most_common(1)[0]
            if count > 1:
                raise ValueError(f"the column {fields[place].name!r} is named twice in {arguments}")
        for field in (fields[place] for place in (*keys, clock)):
            if fold(field.name) in results:
                raise ValueError(
                    f"the result has its own column {fold(field.name)!r}, so a key or time column cannot be called "
                    f"{field.name!r}; rename it with withColumnRenamed"
                )
        frame = df.toDF(*(f"c{place}" for place in range(len(fields)))).selectExpr(
            *(f"c{place} AS key{i}" for i, place in enumerate(keys)),
            f"c{clock} AS stamp",
            *(f"c{place} AS value{i}" for i, place in enumerate(watched)),
        )
        return cls(frame, [fields[i] for i in keys], fields[clock], [fields[i] for i in watched], results)

    @property
    def names(self) -> list[str]:
        """The names of the value columns."""
        return [field.name for field in self.values]

    @property
    def texts(self) -> list[bool]:
        """Which value columns hold strings."""
        return [isinstance(field.dataType, _TEXT) for field in self.values]

    def check_values(self, options: Options, listed: bool) -> None:
        """Refuse value columns that the detector cannot take. Strings are categories only if `values` was a list."""
        if isinstance(options.kernel, Graph):
            raise ValueError("the graph kernel takes matrices, but values names columns of single values")
        for field, text in zip(self.values, self.texts, strict=True):
            if text and not (listed or options.kernel.takes_objects or field.name in options.exog):
                hint = f"cast it, or pass values={self.names!r} to take its strings as categories"
                raise _wrong_type("values", field, f"numbers or booleans; {hint}")
            if not text and not isinstance(field.dataType, T.NumericType | T.BooleanType):
                raise _wrong_type("values", field, "numbers or booleans")
        Roles.of(self.names, [i for i, text in enumerate(self.texts) if text], options)
        check_columns(options.min_effect, self.names, {i: () for i, text in enumerate(self.texts) if text})

    def grouped(self) -> GroupedData:
        """Each key's rows: the keys, `stamp` (0 where `timed` is false), `timed`, and the values.

        A time with a zone also has `wall`, its reading on the session's clock. Values are doubles or strings, and a
        long also has its lowest bits, which a double may lack.
        """
        *keys, time = (F.expr(route.there.format(name)).cast(route.type) for name, (_, route) in self._routes.items())
        timed = time.isNotNull()
        if isinstance(self.time.dataType, _FLOATS):
            timed &= F.abs(time) < float("inf")  # Spark puts NaN above infinity
        sent = {f"key{i}": key for i, key in enumerate(keys)}
        sent |= {"stamp": F.when(timed, time).otherwise(0), "timed": timed}
        if isinstance(self.time.dataType, T.TimestampType):
            wall = _DATES[T.TimestampNTZType].there.format("cast(stamp AS TIMESTAMP_NTZ)")
            sent["wall"] = F.expr(f"coalesce({wall}, 0)")
        for i, (field, text) in enumerate(zip(self.values, self.texts, strict=True)):
            if text:
                sent[f"value{i}"] = F.expr((_folding(field) or "{}").format(f"value{i}")).cast("string")
            else:
                sent[f"value{i}"] = F.col(f"value{i}").cast("double")
            if isinstance(field.dataType, T.LongType):
                sent[f"low{i}"] = F.expr(f"coalesce(pmod(value{i}, {LOW_BITS}), 0)").cast("short")
        named = (column.alias(name) for name, column in sent.items())
        return self.frame.select(*named).groupBy(*(f"key{i}" for i in range(len(keys))))

    @property
    def source(self) -> Source:
        """What a worker needs to know of the columns."""
        kind = self.time.dataType
        unit: Literal["D", "us"] | None = (
            "D" if isinstance(kind, T.DateType) else "us" if type(kind) in _DATES else None
        )
        booleans = frozenset(field.name for field in self.values if isinstance(field.dataType, T.BooleanType))
        return Source(tuple(self.names), booleans, unit)

    @property
    def schema(self) -> T.StructType:
        """What a worker gives back."""
        types = {name: route.type for name, (_, route) in self._routes.items()} | dict(self.results)
        return T.StructType([T.StructField(name, kind) for name, kind in types.items()])

    def restored(self, result: DataFrame) -> DataFrame:
        """The workers' rows, with the keys and the time in the user's names and types."""
        own = (
            F.expr(route.back.format(name)).cast(field.dataType).alias(field.name)
            for name, (field, route) in self._routes.items()
        )
        return result.select(*own, *self.results)

    @property
    def _routes(self) -> dict[str, tuple[T.StructField, _Route]]:
        keys = {f"key{i}": (field, _key_route(field, self.frame.isStreaming)) for i, field in enumerate(self.keys)}
        return keys | {"stamp": (self.time, _time_route(self.time))}


def _names(argument: str, given: Any) -> Sequence[str]:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise TypeError(f"{argument} must be the name of a column or a list of names, got {given!r}")
    if not names:
        raise ValueError(f"{argument} must name at least one column")
    return names


def _folding(field: T.StructField) -> str | None:
    """SQL that gives one plain string for all those that are equal under a column's collation, if there is any."""
    collation = getattr(field.dataType, "collation", None) or "UTF8_BINARY"
    plain = "collate({}, 'UTF8_BINARY')"
    plain = f"rtrim({plain})" if collation.endswith("_RTRIM") else plain
    # This collation lowers each letter by itself, whereas `lower` gives a word's last sigma its own form.
    foldings = {"UTF8_BINARY": plain, "UTF8_LCASE": f"replace(lower({plain}), 'ς', 'σ')"}
    return foldings.get(collation.removesuffix("_RTRIM"))


def _key_route(field: T.StructField, streaming: bool) -> _Route:
    """The keys' routes are part of the checkpoint's format."""
    kind = field.dataType
    if type(kind) in _DATES:
        return _DATES[type(kind)]
    if isinstance(kind, _FLOATS):  # as text NaN and null stay apart, and adding 0 joins −0.0 to 0.0
        return _Route(T.StringType(), "{} + 0")
    if streaming and (getattr(kind, "collation", None) or "UTF8_BINARY") != "UTF8_BINARY":
        if (folding := _folding(field)) is None:  # Spark's state store compares keys by their bytes
            raise TypeError(
                f"the key column {field.name!r} has the type {kind.simpleString()}, by which Spark cannot keep a "
                "stream's state; give it the collation UTF8_LCASE or UTF8_BINARY"
            )
        return _Route(T.StringType(), folding)
    if isinstance(kind, _TEXT | T.NumericType | T.BooleanType | T.BinaryType):
        return _Route(kind)
    raise _wrong_type("key", field, "strings, numbers, booleans, bytes, dates or timestamps")


def _time_route(field: T.StructField) -> _Route:
    kind = field.dataType
    if type(kind) in _DATES:
        return _DATES[type(kind)]
    if isinstance(kind, T.IntegralType | _FLOATS):
        return _Route(T.LongType() if isinstance(kind, T.IntegralType) else T.DoubleType())
    raise _wrong_type("time", field, "timestamps, dates, integers or floats; cast it first")


def _wrong_type(argument: str, field: T.StructField, expected: str) -> TypeError:
    return TypeError(
        f"the {argument} column {field.name!r} has the type {field.dataType.simpleString()}, but must hold {expected}"
    )
