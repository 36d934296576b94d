"""A disk cache of compiled kernels that never serves stale or damaged code.

numba checks only the file that defines a kernel. But the machine code also holds every kernel that
it calls and every constant that it reads, from whichever file or package.
"""

import hashlib
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import EnumMeta
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

# numba compiles its own versions of their functions, so their code does not matter.
_LIBRARIES = ("numpy", "numba", "math")


class KernelCache(FunctionCache):  # type: ignore[misc]
    """Whatever goes wrong with the cache, the cost is a compilation and never an error."""

    def __init__(self, kernel: Any) -> None:
        super().__init__(kernel.py_func)
        self._cache_file: Any = _SealedFile(self._cache_file, kernel)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # a damaged pickle can raise anything
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except Exception:
            with suppress(Exception):  # a damaged index is replaced; a full disk stays full
                self.flush()
                super().save_overload(signature, result)


class _SealedFile:
    """numba's cache file, with each entry sealed by a hash of itself and of what it was made from."""

    def __init__(self, file: Any, kernel: Callable[..., Any]) -> None:
        self._file, self._kernel = file, kernel
        self.flush = file.flush

    def load(self, key: Any) -> Any:
        entry = self._file.load(("sealed", key))
        if entry is None or entry[0] != self._seal(entry[1]):
            return None
        # Two processes that save at once can give one file name to two signatures.
        saved_key, code = pickle.loads(entry[1])
        return code if saved_key == key else None

    def save(self, key: Any, code: Any) -> None:
        content = dumps((key, code))
        self._file.save(("sealed", key), (self._seal(content), content))

    def _seal(self, content: bytes) -> bytes:
        made_from = repr([np.__version__, *_describe(self._kernel, (), set())])
        return hashlib.sha256(made_from.encode() + content).digest()


def _describe(value: Any, names: tuple[str, ...], seen: set[Any]) -> Iterator[object]:
    """All that compiling would take from a value, of which the code uses the attributes `names`.

    It reads the loaded code and not the files, which an upgrade may have replaced since.
    """
    if isinstance(value, ModuleType):
        yield value.__name__
        if value.__name__.partition(".")[0] not in _LIBRARIES and (value, names) not in seen:
            seen.add((value, names))
            yield from _describe_named(vars(value), names, seen)
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", ())
        for item in value:
            yield from _describe(item, names, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()
    elif isinstance(value, np.generic):  # whose repr follows the print options
        yield value.dtype, value.tobytes()
    elif isinstance(value, frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames, value.co_exceptiontable
        yield from _describe(value.co_consts, (), seen)
    elif isinstance(value, EnumMeta):
        yield dict[str, Any](value.__members__)
    elif isinstance(value, type):
        yield value, getattr(value, "_fields", ()), getattr(value, "_field_defaults", {})
    elif callable(value) and hasattr(value, "__name__"):
        yield from _describe_function(value, seen)
    else:
        yield value


def _describe_function(value: Any, seen: set[Any]) -> Iterator[object]:
    function = getattr(value, "__wrapped__", value)
    module = getattr(function, "__module__", None) or ""
    yield module, value.__name__, sorted(getattr(value, "targetoptions", {}).items())
    own = isinstance(function, FunctionType) and module.partition(".")[0] not in _LIBRARIES
    if own and function not in seen:
        seen.add(function)
        names = tuple(dict.fromkeys(_names(function.__code__)))
        enclosed = tuple(cell.cell_contents for cell in function.__closure__ or ())
        yield from _describe((function.__code__, function.__defaults__, enclosed), names, seen)
        yield from _describe_named(function.__globals__, names, seen)


def _describe_named(
    namespace: dict[str, Any], names: tuple[str, ...], seen: set[Any]
) -> Iterator[object]:
    for name in names:
        if name in namespace:
            yield name
            yield from _describe(namespace[name], names, seen)


def _names(code: CodeType) -> Iterator[str]:
    """The globals and attributes that some code and its inner functions use."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
