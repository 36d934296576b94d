"""rdata's parser, made quick on text and tolerant of objects that hold no table."""

import struct
from collections.abc import Callable, Iterator
from typing import Any

from rdata.parser import DEFAULT_ALTREP_MAP, RObject, RObjectInfo, RObjectType, parse_data
from rdata.parser._parser import parse_r_object_info
from rdata.parser._xdr import ParserXDR

_USUAL_STARTS = (b"X\n", b"RDX2\nX\n", b"RDX3\nX\n")
_CHAR, _RAW = RObjectType.CHAR.value, RObjectType.RAW.value


def parse(content: bytes) -> Any:
    """The tree of objects in an unpacked .rds or .RData file."""
    options = {"expand_altrep": True, "altrep_constructor_dict": _CompactVectors()}
    for start in _USUAL_STARTS:
        if content.startswith(start):
            return _Parser(memoryview(content)[len(start) :], **options).parse_all()
    return parse_data(content, **options)


class _Later:
    """The elements of a vector, made only if they are looked at."""

    def __init__(self, length: int, make: Callable[[], Any]) -> None:
        self._length, self._make = length, make

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Any]:
        return iter(self._make())


class _Parser(ParserXDR):  # type: ignore[misc]
    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: int | None = None
    ) -> Any:
        if self._peek(4)[3:] != bytes([_RAW]) or info_int not in (None, _RAW):
            return super().parse_R_object(reference_list, bytecode_rep_list, info_int)
        info = parse_r_object_info(self.parse_int())  # rdata stops at raw vectors
        self.file.seek(self.parse_int(), 1)
        attributes = self.parse_R_object(reference_list) if info.attributes else None
        return RObject(info, None, attributes)

    def _parse_vector_value(self, reference_list: Any, bytecode_rep_list: Any = None) -> Any:
        head = self._peek(8)
        if head[7:] != bytes([_CHAR]) or not any(head[:4]):
            return super()._parse_vector_value(reference_list, bytecode_rep_list)
        length, content, begin = self.parse_int(), self.file.getbuffer(), self.file.tell()
        end, size_at = begin, struct.Struct(">4xi").unpack_from
        for _ in range(length):
            end += 8 + max(size_at(content, end)[0], 0)
        self.file.seek(end)
        return _Later(length, lambda: _strings(content, begin, end))

    def _peek(self, count: int) -> bytes:
        head = self.file.read(count)
        self.file.seek(-len(head), 1)
        return head


def _strings(content: memoryview, at: int, end: int) -> Iterator[Any]:
    """Each is its flags, its size (-1 for NA) and its bytes."""
    infos: dict[int, Any] = {}
    while at < end:
        flags, size = struct.unpack_from(">ii", content, at)
        if flags not in infos:
            infos[flags] = parse_r_object_info(flags)
        begin, at = at + 8, at + 8 + max(size, 0)
        yield RObject(infos[flags], None if size < 0 else bytes(content[begin:at]), None)


class _CompactVectors(dict[bytes, Any]):
    """How to expand R's compact vectors. One of an unknown kind is an error only if it is used."""

    def __missing__(self, name: bytes) -> Any:
        if name == b"deferred_string":
            expand = DEFAULT_ALTREP_MAP[name]
            return lambda state: (
                _plain(RObjectType.STR),
                _Later(len(state.value[0].value), lambda: expand(state)[1]),
            )
        if name.startswith(b"wrap_"):
            return DEFAULT_ALTREP_MAP[b"wrap_real"]
        return DEFAULT_ALTREP_MAP.get(name, lambda _: (_plain(RObjectType.ALTREP), None))


def _plain(kind: Any) -> Any:
    return RObjectInfo(kind, object=False, attributes=False, tag=False, gp=0, reference=0)
