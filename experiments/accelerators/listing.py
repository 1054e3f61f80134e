"""What a compiled program does in its loops, read from its text."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_OPERATION = re.compile(r" = (.*?) ([a-z][\w-]*)\(")
_CALLED = re.compile(r"(?:body|to_apply|(?:true|false|branch)_computations?)=(\{.*?\}|%[\w.-]+)")


class Operation(NamedTuple):
    kind: str
    size: int  # Of its largest result.
    line: str


class Listing:
    def __init__(self, text: str) -> None:
        found = _COMPUTATION.findall(text)
        self.entry = next(name for is_entry, name, _ in found if is_entry)
        self.computations = {name: [*map(_parsed, body.splitlines())] for _, name, body in found}

    def _inside(self, name: str) -> Iterator[Operation]:
        """A computation's operations, with those of its loops and branches."""
        for operation in self.computations[name]:
            yield operation
            for called in _called(operation):
                yield from self._inside(called)

    def innermost_loops(self, least: int) -> list[list[str]]:
        """For each such loop over arrays of `least` values, the kinds of its operations on them."""

        def large(name: str) -> list[str]:
            return [op.kind for op in self._inside(name) if op.size >= least]

        loops = [large(_called(op)[0]) for op in self._inside(self.entry) if op.kind == "while"]
        return [loop for loop in loops if loop and "while" not in loop]

    def count(self, kind: str) -> int:
        return sum(op.kind.startswith(kind) for ops in self.computations.values() for op in ops)

    def estimated_cycles(self, name: str | None = None) -> int:
        """The TPU compiler's estimates, added up over a program whose loops have fixed lengths."""
        total = 0
        for operation in self.computations[name or self.entry]:
            total += sum(map(int, re.findall(r'"estimated_cycles":"(\d+)"', operation.line)))
            turns = self._turns(operation) if operation.kind == "while" else 1
            total += turns * max(map(self.estimated_cycles, _called(operation)), default=0)
        return total

    def _turns(self, loop: Operation) -> int:
        (condition,) = re.findall(r"condition=(%[\w.-]+)", loop.line)
        lines = "".join(operation.line for operation in self.computations[condition])
        (limit,) = re.findall(r"s32\[\]\S* constant\((\d+)\)", lines)
        return int(limit)


def _parsed(line: str) -> Operation:
    types, kind = match.groups() if (match := _OPERATION.search(line)) else ("", "")
    sizes = [math.prod(map(int, shape.split(","))) for shape in re.findall(r"\[([\d,]+)\]", types)]
    return Operation(kind, max(sizes, default=1), line)


def _called(operation: Operation) -> list[str]:
    if operation.kind not in ("while", "conditional", "call"):
        return []
    return re.findall(r"%[\w.-]+", " ".join(_CALLED.findall(operation.line)))
