"""Data frames in R's .rds and .RData files.

rdata parses the file into a tree and evaluates nothing. Only the used columns are converted, so
functions, fitted models and list columns beside them do no harm.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msengine._errors import DataError
from msengine.files._grid import RawTable, Request, choose_table, from_columns, header_score

_SECONDS = {"secs": 1, "mins": 60, "hours": 3_600, "days": 86_400, "weeks": 604_800}
_LATIN1, _UTF8 = 4, 8  # flags of an R string


def read_r(path: Path, request: Request) -> RawTable:
    from msengine.files._r_parser import parse

    parsed = parse(path.read_bytes())
    reader = _Reader(request.spec.encoding or parsed.extra.encoding)
    frames = dict(reader.frames(parsed.object, ""))
    if not frames:
        raise DataError(f"{request.source}: it holds no data frame. Save one, or a list of them.")
    name, place = "", str(request.source)
    if "" not in frames:
        scores = {
            n: header_score(reader.texts(f, "names"), request.wanted) for n, f in frames.items()
        }
        name = choose_table(scores, request, "data frame")
        place += f", data frame '{name}'"
    headers, vectors = reader.texts(frames[name], "names"), frames[name].value
    positions, columns, value_labels = request.positions(headers), [], {}
    for at in positions:
        if (column := reader.column(vectors[at])) is None:
            raise DataError(
                f"{place}, column '{headers[at]}': it is a list or a matrix, such as a Surv object. "
                "Save its parts as plain columns."
            )
        columns.append(column)
        if named := reader.value_labels(vectors[at]):
            value_labels[headers[at]] = named
    frame = pd.DataFrame(dict(enumerate(columns)), index=range(reader.row_count(frames[name])))
    raw = from_columns(place, frame.set_axis([headers[at] for at in positions], axis=1), headers)
    raw.apply_value_labels(value_labels)
    raw.undecoded = reader.undecoded
    return raw


class _Reader:
    def __init__(self, encoding: str | None) -> None:
        plain = encoding in (None, "ANSI_X3.4-1968", "ASCII", "US-ASCII")  # R in the C locale
        self._encoding = "utf-8" if plain else str(encoding)
        self.undecoded = False

    def frames(self, item: Any, name: str) -> Iterator[tuple[str, Any]]:
        """The data frames in an object, a workspace or a plain list, named as R would reach them."""
        classes, members = self.texts(item, "class"), []
        if "data.frame" in classes:
            yield name, item
        elif item.info.type.name == "LIST":
            members = list(self._pairs(item))
        elif item.info.type.name == "VEC" and not classes:
            names = self.texts(item, "names") or [""] * len(item.value)
            members = [(n or str(at + 1), item.value[at]) for at, n in enumerate(names)]
        for own, member in members:
            yield from self.frames(member, f"{name}${own}" if name else own)

    def row_count(self, frame: Any) -> int:
        names = self._attribute(frame, "row.names").value
        return abs(int(names[1])) if np.ma.is_masked(names) else len(names)  # 1:n is (NA, -n)

    def column(self, vector: Any) -> Any:
        """None for what is not one value a row."""
        classes, values = self.texts(vector, "class"), self._values(vector)
        shape = self._attribute(vector, "dim")
        if values is None or (shape is not None and shape.value[0] != len(values)):
            return None
        if "factor" in classes:
            texts = pd.Series(self.texts(vector, "levels"), dtype=object)
            levels = pd.Categorical(texts, texts.dropna().unique())
            return levels.take(np.nan_to_num(values).astype(int) - 1, allow_fill=True)
        if "integer64" in classes:
            whole = values.view(np.int64)
            return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
        if "difftime" in classes:
            return _spans(values * _SECONDS[self.texts(vector, "units")[0]])
        if "Date" in classes or "POSIXct" in classes:
            return np.datetime64(0, "us") + _spans(values * (86_400 if "Date" in classes else 1))
        return values

    def value_labels(self, vector: Any) -> dict[Any, str]:
        """Those that the haven package keeps from SAS, SPSS and Stata."""
        if "haven_labelled" not in self.texts(vector, "class"):
            return {}
        if (labels := self._attribute(vector, "labels")) is None:
            return {}
        pairs = zip(self._values(labels), self.texts(labels, "names"), strict=True)
        return {code: text for code, text in pairs if not pd.isna(code)}

    def texts(self, item: Any, attribute: str) -> list[Any]:
        found = self._attribute(item, attribute)
        return [] if found is None else [self._text(each) for each in found.value]

    def _values(self, vector: Any) -> Any:
        kind = vector.info.type.name
        if kind == "STR":
            return np.array([self._text(each) for each in vector.value], dtype=object)
        if kind == "LGL":
            return pd.arrays.BooleanArray(
                np.ma.filled(vector.value), np.ma.getmaskarray(vector.value)
            )
        if kind in ("INT", "REAL"):
            return np.ma.filled(vector.value.astype(float), np.nan)
        return None

    def _attribute(self, item: Any, name: str) -> Any:
        return next((value for own, value in self._pairs(item.attributes) if own == name), None)

    def _pairs(self, link: Any) -> Iterator[tuple[str, Any]]:
        while link is not None and link.info.type.name == "LIST":
            symbol = link.tag and (link.tag.referenced_object or link.tag)
            value, link = link.value
            if symbol:
                yield self._text(symbol.value), value

    def _text(self, string: Any) -> Any:
        if string.value is None:
            return None
        flags = string.info.gp
        # R itself takes latin1 to mean the Windows code page.
        encoding = "utf-8" if flags & _UTF8 else "cp1252" if flags & _LATIN1 else self._encoding
        try:
            return string.value.decode(encoding)
        except UnicodeDecodeError:
            self.undecoded = True
            return string.value.decode(encoding, "replace")


def _spans(seconds: Any) -> Any:
    return np.round(np.where(np.isfinite(seconds), seconds, np.nan) * 1e6).astype("m8[us]")
