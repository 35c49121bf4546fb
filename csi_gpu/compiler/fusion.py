"""Write a kernel once, as elementwise arithmetic over `xp`, and run it fused or eager.

A kernel takes nested tuples of equally shaped arrays, floats and `Constants`, which are data,
and ints, strings and None, which are compiled in. It returns nested tuples of arrays.
"""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.engines import select_engine
from csi_gpu.compiler.language import Direction, Plane, Tree, choice
from csi_gpu.compiler.runner import Kernel

Parameters = ParamSpec("Parameters")
Outputs = TypeVar("Outputs")
Carry = TypeVar("Carry")


def kernel(
    function: Callable[Concatenate[Namespace, Parameters], Outputs],
) -> Callable[Parameters, Outputs]:
    """Make `function(xp, *arguments)` callable as `function(*arguments)`, fused where possible."""
    runner = Kernel(function, select_engine)

    @functools.wraps(function)
    def launch(*arguments: Any, **named: Any) -> Any:
        return runner.run(runner.in_order(arguments, named) if named else arguments, None, False)

    return launch


def sweep(
    step: Callable[Concatenate[Namespace, Carry, Parameters], tuple[Carry, Outputs]],
) -> Callable[Concatenate[Direction, Carry, Parameters], Outputs]:
    """Make a kernel that visits the voxels of every line along an axis in turn.

    `step(xp, carry, *arguments)` returns (carry, outputs), all real. The call is
    `step(direction, like, *arguments)`, and the first carry is zeros shaped as `like`.
    """
    return _launcher(Kernel(step, select_engine))


def revision(
    step: Callable[Concatenate[Namespace, Carry, Plane, Tree, Parameters], tuple[Carry, Tree]],
) -> Callable[Concatenate[Direction, Carry, Any, Tree, Parameters], Tree]:
    """Make a sweep `step(xp, carry, live, state, *arguments)` that returns a new state.

    Voxels where `live` is zero keep their state and break the line. An engine may overwrite the
    old state, so its arrays must be of no further use, and share no memory with any other.
    In a call, `live` may be a pair of that plane and a switch for each item. An item whose switch
    is zero has no live voxel, and costs next to nothing.
    """

    @functools.wraps(step)
    def in_live(xp: Namespace, carry: Any, live: Any, state: Any, *arguments: Any) -> Any:
        if isinstance(live, tuple):
            live = xp.where(live[1] > 0, live[0], 0.0)
        revise: Callable[..., Any] = step
        carry, revised = revise(xp, carry, live, state, *arguments)
        return choice(xp, live > 0, carry, 0.0), choice(xp, live > 0, revised, state)

    return _launcher(Kernel(in_live, select_engine, is_revision=True))


def _launcher(runner: Kernel) -> Any:
    @functools.wraps(runner.function)
    def launch(direction: Direction, /, *arguments: Any, **named: Any) -> Any:
        return runner.run(runner.in_order(arguments, named) if named else arguments, *direction)

    return launch
