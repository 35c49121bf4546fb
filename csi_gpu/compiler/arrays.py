"""Work on arrays that is no kernel, and yet does not interrupt a plan.

Each function sends routines to the queue of its first array; see `base.operations`. Without an
engine that has a queue, the array library does the same.
"""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

from csi_gpu.backends.types import Array
from csi_gpu.compiler import runner
from csi_gpu.compiler.base import operations, references
from csi_gpu.compiler.base.launch import Unfused
from csi_gpu.compiler.base.queue import Queue
from csi_gpu.compiler.base.trace import Placeholder
from csi_gpu.compiler.engines import queue_of

Parameters = ParamSpec("Parameters")
Answer = TypeVar("Answer")


def _on_its_queue(
    operation: Callable[Concatenate[Queue, Array, Parameters], Answer],
) -> Callable[Concatenate[Array, Parameters], Answer]:
    reference = getattr(references, operation.__name__)

    @functools.wraps(operation)
    def call(x: Array, /, *others: Any, **named: Any) -> Any:
        if (queue := queue_of(x)) is not None:
            try:
                with queue.current():
                    return operation(queue, x, *others, **named)
            except Unfused as reason:  # a routine did not compile
                if isinstance(x, Placeholder):
                    raise
                runner.report_failure(x, str(reason))
        return reference(x, *others, **named)

    return call


empty_like = _on_its_queue(operations.empty_like)
copy_into = _on_its_queue(operations.copy_into)
dense = _on_its_queue(operations.dense)
concat = _on_its_queue(operations.concat)
row_sums = _on_its_queue(operations.row_sums)
row_maxima = _on_its_queue(operations.row_maxima)
row_quantiles = _on_its_queue(operations.row_quantiles)
row_products = _on_its_queue(operations.row_products)
column_products = _on_its_queue(operations.column_products)
part_means = _on_its_queue(operations.part_means)
