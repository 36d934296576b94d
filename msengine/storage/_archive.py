"""The container of a model file: a zip of one JSON document and one block of numbers."""

import json
import math
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from msengine._errors import ModelFileError
from msengine._files import staged
from msengine.hazards import Uncertainty
from msengine.hazards._contract import KINDS, Hazard
from msengine.plugin._registry import registry

FORMAT = "msengine model"
VERSION = 3

_DOCUMENT, _NUMBERS = "model.json", "arrays.bin"
_DTYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}
_MOST_EXPANSION = 2_000  # beyond what deflate can achieve


def write_archive(path: Path, content: Mapping[str, Any]) -> None:
    encoder = _Encoder()
    document = {"format": FORMAT, "format_version": VERSION, **encoder.encode(content)}
    members = {
        _DOCUMENT: json.dumps(document, allow_nan=False).encode(),
        _NUMBERS: bytes(encoder.numbers),
    }
    with staged(path.parent) as scratch, zipfile.ZipFile(scratch / path.name, "w") as archive:
        for name, member in members.items():
            # ZipInfo's fixed date makes the same model the same bytes.
            archive.writestr(zipfile.ZipInfo(name), member, zipfile.ZIP_DEFLATED, 1)


def read_archive(path: Path) -> dict[str, Any]:
    """The content with its arrays and hazards. Errors of malformed content are left to the caller."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(m.file_size for m in archive.infolist()) > _MOST_EXPANSION * path.stat().st_size:
                raise zipfile.BadZipFile("impossible sizes")
            document = json.loads(archive.read(_DOCUMENT))
            _check_version(document, path)
            numbers = archive.read(_NUMBERS)
    except (FileNotFoundError, PermissionError, IsADirectoryError) as problem:
        raise ModelFileError(
            f"{path}: cannot be read ({problem.strerror}). Check the path."
        ) from None
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, KeyError, ValueError, RuntimeError):
        raise damaged(path) from None
    return dict(_decode(document, numbers, path))


def damaged(path: Path) -> ModelFileError:
    return ModelFileError(f"{path}: this is damaged, or not a model file. Copy it again, or refit.")


def _check_version(document: Any, path: Path) -> None:
    ours = isinstance(document, dict) and document.get("format") == FORMAT
    if not ours or not isinstance(version := document.get("format_version"), int) or version < 1:
        raise damaged(path)
    if version > VERSION:
        raise ModelFileError(
            f"{path}: its format is version {version}, from a newer msengine; this one reads up to "
            f"version {VERSION}. Upgrade msengine."
        )


class _Encoder:
    """JSON, in which a one-key object such as {"$array": ...} stands for what JSON lacks."""

    def __init__(self) -> None:
        self.numbers = bytearray()
        self._offsets: dict[bytes, int] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"$float": str(value)}
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, Hazard | Uncertainty):
            return {"$hazard": [value.kind, self.encode(_state(value))]}
        if isinstance(value, list | tuple):
            return [self.encode(item) for item in value]
        if isinstance(value, Mapping):
            if all(isinstance(key, str) and not key.startswith("$") for key in value):
                return {key: self.encode(item) for key, item in value.items()}
            return {"$pairs": self.encode(list(value.items()))}
        raise TypeError(f"a {type(value).__name__} cannot be stored")

    def _array(self, array: np.ndarray[Any, Any]) -> Any:
        if array.dtype.kind not in _DTYPES:
            return {"$labels": [array.shape, self.encode(array.ravel().tolist())]}
        dtype = _DTYPES[array.dtype.kind]
        # Equal arrays are held once, as is a life table that every replicate has.
        if (content := array.astype(dtype).tobytes()) not in self._offsets:
            self._offsets[content] = len(self.numbers)
            self.numbers += content
        return {"$array": [dtype, array.shape, self._offsets[content]]}


def _state(hazard: Hazard | Uncertainty) -> dict[str, Any]:
    if is_dataclass(hazard):
        return {field.name: getattr(hazard, field.name) for field in fields(hazard) if field.init}
    return vars(hazard)


def _decode(value: Any, numbers: bytes, path: Path) -> Any:
    if isinstance(value, list):
        return [_decode(item, numbers, path) for item in value]
    if not isinstance(value, dict):
        return value
    value = {key: _decode(item, numbers, path) for key, item in value.items()}
    match value:
        case {"$float": text}:
            return float(text)
        case {"$array": [dtype, shape, offset]} if dtype in _DTYPES.values():
            return np.frombuffer(numbers, dtype, math.prod(shape), offset).reshape(shape).copy()
        case {"$labels": [shape, items]}:
            texts = all(isinstance(item, str) for item in items)
            return np.array(items, dtype=str if texts else object).reshape(shape)
        case {"$pairs": pairs}:
            return {tuple(key) if isinstance(key, list) else key: item for key, item in pairs}
        case {"$hazard": [kind, state]}:
            return _hazard(kind, state, path)
    if any(key.startswith("$") for key in value):
        raise damaged(path)
    return value


def _hazard(kind: str, state: dict[str, Any], path: Path) -> Any:
    failures = registry().failures  # loading the plugins defines their kinds
    if len(classes := KINDS.get(kind, [])) != 1:
        broken = "".join(
            f" The plugin '{name}' failed to load: {why}" for name, why in failures.items()
        )
        problem = (
            "several plugins define. Uninstall one"
            if classes
            else "no installed plugin defines. Install the plugin that made it"
        )
        raise ModelFileError(
            f"{path}: it holds a hazard of the kind '{kind}', which {problem}.{broken}"
        )
    if is_dataclass(classes[0]):
        return classes[0](**state)
    hazard: object = object.__new__(classes[0])
    vars(hazard).update(state)
    return hazard
