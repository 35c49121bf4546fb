"""Loops, local variables and the floating-point mode in LLVM IR."""

import contextlib
from collections.abc import Iterator
from typing import Any

from llvmlite import ir

I1, I8, I32, I64 = (ir.IntType(bits) for bits in (1, 8, 32, 64))
POINTER = ir.PointerType()
SIGNATURE = ir.FunctionType(ir.VoidType(), [POINTER, I64, I64])  # a block, and a range of tasks
_FLUSH_TO_ZERO = 1 << 15


def begin_function(name: str) -> tuple[Any, Any, Any]:
    """Return a new module, a builder inside its one function, and that function's arguments."""
    function = ir.Function(ir.Module(), SIGNATURE, name)
    function.attributes.add("nounwind")
    return function.module, ir.IRBuilder(function.append_basic_block()), function.args


class _Written(ir.Value):
    def __init__(self, kind: Any, reference: str, text: str) -> None:
        self.type = kind
        self._reference = reference
        self._text = text

    def get_reference(self) -> str:
        return self._reference

    def __str__(self) -> str:
        return f"{self._reference} = {self._text}"


def written(b: Any, kind: Any, form: str, *operands: Any) -> Any:
    """Emit an instruction from its text, which takes a fifth of the time that the builder needs."""
    block = b.block
    names = [x.get_reference() for x in operands]
    value = _Written(kind, f'%"{block.name}:{len(block.instructions)}"', form.format(*names))
    block.instructions.append(value)
    b.position_at_end(block)
    return value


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
    # Or LLVM would keep a pointer for each array, on the stack, and be slow to decide that.
    yield written(b, I64, "freeze i64 {}", index)
    index.add_incoming(b.add(index, I64(step)), b.block)
    b.branch(test)
    b.position_at_end(after)


def local(b: Any, kind: Any, count: int = 1) -> Any:
    """Make room on the stack, made once however often the present block runs."""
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
    usual = local(b, I32)
    flushing = local(b, I32)
    b.call(save, [usual])
    b.store(b.or_(b.load(usual), I32(_FLUSH_TO_ZERO)), flushing)
    b.call(restore, [flushing])
    yield
    b.call(restore, [usual])


def plus(b: Any, index: Any, step: int) -> Any:
    """Every instruction left out shortens the first run."""
    return b.add(index, I64(step)) if step else index


def least(b: Any, first: Any, second: Any) -> Any:
    return b.select(b.icmp_signed("<", first, second), first, second)
