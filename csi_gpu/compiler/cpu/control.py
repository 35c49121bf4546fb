"""Loops and local variables in LLVM IR."""

import contextlib
from collections.abc import Iterator
from typing import Any

from llvmlite import ir

I1, I8, I32, I64 = (ir.IntType(bits) for bits in (1, 8, 32, 64))
POINTER = ir.PointerType()


@contextlib.contextmanager
def for_range(b: Any, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
    """What is emitted inside the block runs for each index of `range(start, stop, step)`."""
    before = b.block
    test, body, after = (b.append_basic_block(name) for name in ("test", "body", "after"))
    b.branch(test)
    b.position_at_end(test)
    index = b.phi(I64)
    index.add_incoming(start, before)
    b.cbranch(b.icmp_signed("<", index, stop), body, after)
    b.position_at_end(body)
    yield index
    index.add_incoming(b.add(index, I64(step), flags=["nsw"]), b.block)
    b.branch(test)
    b.position_at_end(after)


def local(b: Any, kind: Any, count: int = 1) -> Any:
    """Room on the stack, made once however often the present block runs."""
    with b.goto_entry_block():
        return b.alloca(kind, None if count == 1 else count)
