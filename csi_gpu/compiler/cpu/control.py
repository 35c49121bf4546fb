"""Loops, local variables and the floating-point mode in LLVM IR."""

import contextlib
from collections.abc import Iterator
from typing import Any

from llvmlite import ir

I1, I8, I32, I64 = (ir.IntType(bits) for bits in (1, 8, 32, 64))
POINTER = ir.PointerType()
_FLUSH_TO_ZERO = 1 << 15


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


@contextlib.contextmanager
def without_subnormals(b: Any, is_x86: bool) -> Iterator[None]:
    """Round the tiniest results to zero inside the block: x86 takes a hundred cycles over each."""
    if not is_x86:
        yield
        return
    signature = ir.FunctionType(ir.VoidType(), [POINTER])
    save, restore = (
        ir.Function(b.module, signature, f"llvm.x86.sse.{x}mxcsr") for x in ("st", "ld")
    )
    usual, flushing = local(b, I32), local(b, I32)
    b.call(save, [usual])
    b.store(b.or_(b.load(usual), I32(_FLUSH_TO_ZERO)), flushing)
    b.call(restore, [flushing])
    yield
    b.call(restore, [usual])
