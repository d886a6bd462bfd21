"""The records of an .nl file, which are the same in its text and its binary form.

A record is a letter, some fields, or both. A layout gives each field's type: `i` an integer,
`h` a short one, `d` a real number, `w` a word.
"""

import math
import operator
import re
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

from pyomo_gqopt._io.expressions import NUMBER, VARIABLE, Node
from pyomo_gqopt._io.nl.opcodes import COUNTED, OPERATORS
from pyomo_gqopt._io.source import (
    MISSING_NEWLINE,
    ParseError,
    UnexpectedTextError,
    decode_source,
    parse_number,
)
from pyomo_gqopt._io.tables import check_size
from pyomo_gqopt._model.errors import InputError

HEADER_LINES = 10

_BINARY_HEADER = re.compile(rb"[bBzZ](?:[^\n\0]*\n){%d}" % HEADER_LINES)
_COMMENT = re.compile("#.*")
_MAX_CACHED_WORDS = 1000
_NUMBER_LAYOUTS = {"n": "d", "l": "i", "s": "h"}
TRUNCATED_MESSAGE = "the file ends too early"
_MAX_PAIRWISE_OPERANDS = 500  # of alldiff, which becomes one comparison for each pair


class RecordReader(ABC):
    """Base class of the text and binary readers. `position` is that of the current record."""

    position: int

    def __init__(self) -> None:
        self.variable_count = 0
        self._opcode_layout = "i"
        self.defined: set[int] = set()  # the defined variables read so far

    @abstractmethod
    def read_letter(self) -> str:
        """Start a record that has a letter.

        Returns
        -------
        str
            The letter, or "" at the end of the file.
        """

    @abstractmethod
    def read_fields(self, layout: str) -> list[Any]:
        """Read the fields after the letter.

        Parameters
        ----------
        layout : str
            One type code for each field: `i`, `h`, `d` or `w`.

        Returns
        -------
        list
            One value for each code.
        """

    @abstractmethod
    def read_record(self, layout: str) -> list[Any]:
        """Read a record that has no letter.

        Parameters
        ----------
        layout : str
            One type code for each field: `i`, `h`, `d` or `w`.

        Returns
        -------
        list
            One value for each code.
        """

    @abstractmethod
    def create_error(self, position: int, cause: object) -> InputError:
        """Create an error that names the file and a location in it.

        Parameters
        ----------
        position : int
            The line number in a text file, or the byte offset in a binary file.
        cause : object
            The message, without a final period.

        Returns
        -------
        InputError
        """

    def read_expression(self) -> list[Node]:
        nodes, missing = [], 1
        while missing:
            node = self._read_node()
            nodes.append(node)
            missing += node.arity - 1
        return nodes

    def _read_node(self) -> Node:
        letter = self.read_letter()
        if letter == "o":
            return self._read_operator(*self.read_fields(self._opcode_layout))
        if letter == "v":
            (index,) = self.read_fields("i")
            if not (0 <= index < self.variable_count or index in self.defined):
                raise ParseError(f"there is no variable {index}")
            return Node(VARIABLE, 0, index)
        if letter in _NUMBER_LAYOUTS:
            return Node(
                NUMBER, 0, require_finite(float(*self.read_fields(_NUMBER_LAYOUTS[letter])))
            )
        if letter in ("f", "h"):
            raise ParseError("imported functions and strings are not supported")
        if not letter:
            raise ParseError(TRUNCATED_MESSAGE)
        raise UnexpectedTextError("an operator, a number or a variable", letter)

    def _read_operator(self, opcode: int) -> Node:
        if opcode not in OPERATORS:
            raise ParseError(f"the operator o{opcode} is not supported")
        kind, arity = OPERATORS[opcode]
        if arity == COUNTED:
            (arity,) = self.read_record("i")
            if arity < (0 if kind == "sum" else 1):
                raise ParseError(f"{kind!r} cannot have {arity} operands")
            if kind in ("alldiff", "somesame"):
                check_size(arity, _MAX_PAIRWISE_OPERANDS, f"operands of {kind}")
            if kind == "piecewise":  # k slopes, the k − 1 breakpoints between them, the argument
                arity *= 2
        return Node(kind, arity)


class TextRecordReader(RecordReader):
    """A record is a line, and a position is the line's number."""

    def __init__(self, name: str, content: bytes) -> None:
        super().__init__()
        self.position = 0
        self._name = name
        source = decode_source(name, content)
        self._lines = [*map(str.strip, _COMMENT.sub("", source.text).split("\n"))]  # ends with ""
        self._line_count = len(self._lines) - 1
        self._has_final_newline = source.has_final_newline
        self._rest = ""
        self._node_cache: dict[str, Node] = {}

    def check_final_newline(self) -> None:
        """Every writer ends the file with a newline, and nothing else marks its last number."""
        if not self._has_final_newline:
            raise self.create_error(self._line_count, MISSING_NEWLINE)

    def read_line(self) -> str:
        """Return the next line that is nonempty after its comment is removed."""
        while self.position < self._line_count:
            self.position += 1
            if line := self._lines[self.position - 1]:
                return line
        return ""

    def read_letter(self) -> str:
        line = self.read_line()
        self._rest = line[1:]
        return line[:1]

    def read_fields(self, layout: str) -> list[Any]:
        words = self._rest.split()
        if len(words) != len(layout):
            raise UnexpectedTextError(f"{len(layout)} fields", self._rest)
        return [*map(operator.call, _get_parsers(layout), words)]

    def read_record(self, layout: str) -> list[Any]:
        self._rest = self.read_line()
        if not self._rest:
            raise ParseError(TRUNCATED_MESSAGE)
        return self.read_fields(layout)

    def create_error(self, position: int, cause: object) -> InputError:
        return InputError(f"{self._name}, line {max(position, 1)}: {cause}.")

    def _read_node(self) -> Node:
        # Most lines of a large file repeat earlier ones, so each is parsed only once.
        position = self.position
        line = self._lines[position]
        if node := self._node_cache.get(line):
            self.position = position + 1
            return node
        node = super()._read_node()
        if self.position == position + 1:
            self._node_cache[line] = node
        return node


class BinaryRecordReader(RecordReader):
    """A position is an offset in bytes."""

    def __init__(
        self, name: str, content: bytes, start: int, big_endian: bool, has_short_opcodes: bool
    ) -> None:
        super().__init__()
        self._opcode_layout = "h" if has_short_opcodes else "i"
        self.position = self._offset = start
        self._name, self._content = name, content
        order = ">" if big_endian else "<"
        self._structs = {kind: struct.Struct(order + kind) for kind in "ihd"}

    def read_letter(self) -> str:
        self.position = self._offset
        return self._read_string(1) if self._offset < len(self._content) else ""

    def read_fields(self, layout: str) -> list[Any]:
        return [
            self._read_string(self._read_field("i")) if k == "w" else self._read_field(k)
            for k in layout
        ]

    def read_record(self, layout: str) -> list[Any]:
        self.position = self._offset
        return self.read_fields(layout)

    def create_error(self, position: int, cause: object) -> InputError:
        return InputError(f"{self._name}, byte {position}: {cause}.")

    def _read_field(self, kind: str) -> Any:
        packing = self._structs[kind]
        try:
            (value,) = packing.unpack_from(self._content, self._offset)
        except struct.error:
            raise ParseError(TRUNCATED_MESSAGE) from None
        if math.isnan(value):
            raise ParseError("expected a number, found NaN")
        self._offset += packing.size
        return value

    def _read_string(self, length: int) -> str:
        if not 0 <= length <= len(self._content) - self._offset:
            raise ParseError(TRUNCATED_MESSAGE)
        self._offset += length
        return self._content[self._offset - length : self._offset].decode("latin-1")


def find_binary_start(content: bytes) -> int | None:
    """Return the offset after the text header of a binary file, or None for a text file."""
    match = _BINARY_HEADER.match(content)
    return match.end() if match else None


def require_finite(value: float) -> float:
    if math.isinf(value):
        raise ParseError("a coefficient is infinite")
    return value


def parse_integer(text: str) -> int:
    digits = text.removeprefix("-")
    if not (digits.isdecimal() and len(digits) < 19):
        raise UnexpectedTextError("an integer", text)
    return int(text)


@cache
def _get_parsers(layout: str) -> list[Callable[[str], Any]]:
    """Most words of a large file repeat earlier ones, and a cache hit runs no Python code."""
    parsers: dict[str, Callable[[str], Any]] = {"d": parse_number, "w": str}
    return [lru_cache(_MAX_CACHED_WORDS)(parsers.get(kind, parse_integer)) for kind in layout]
