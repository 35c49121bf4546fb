"""Send a plan's launches as one CUDA graph, through NVIDIA's `cuda-bindings`.

A graph holds its kernels' arguments by value. Each play brings arrays of its own, so the nodes
whose addresses have changed are updated first. Those are few; see `base.staging`.
"""

import itertools
import operator
import threading
import weakref
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.compiler.base.queue import Command, Relocation
from csi_gpu.compiler.gpu.nvrtc import check

_INSTANCES = 2  # a loop that holds its last result alternates between two sets of addresses


class Function(NamedTuple):
    handle: Any
    offsets: Sequence[int]  # of its parameters in a block, in bytes


@dataclass(eq=False)
class _Instance:
    """A graph that is ready to run, and the address of the array in each of its slots."""

    handle: Any
    bases: list[int]


class _Node:
    """One launch. Its `settings` point to its own arguments, which the driver copies."""

    handle: Any

    def __init__(self, driver: Any, command: Command, relocation: Relocation) -> None:
        self._relocation = relocation
        self._words = relocation.offsets.copy()
        self._pointers = np.array(command.function.offsets, np.int64) + self._words.ctypes.data
        self.settings = settings = driver.CUDA_KERNEL_NODE_PARAMS()
        settings.func = driver.CUfunction(int(command.function.handle))
        settings.gridDimX = command.tasks
        settings.blockDimX = command.work
        settings.gridDimY = settings.gridDimZ = settings.blockDimY = settings.blockDimZ = 1
        settings.kernelParams = self._pointers.ctypes.data

    def move_to(self, bases: np.ndarray) -> None:
        self._words[:] = self._relocation.apply(bases)


class Graph:
    """Launches that run one after another. Make and launch it with their context current."""

    def __init__(
        self, commands: Sequence[Command], relocations: Sequence[Relocation], stream: int
    ) -> None:
        from cuda.bindings import driver

        self._driver = driver
        self._stream = driver.CUstream(stream)
        self._lock = threading.Lock()  # the driver does not guard a graph against other threads
        self._instances: list[_Instance] = []  # the last used comes last
        self._graph = check(driver.cuGraphCreate(0))
        weakref.finalize(self, _destroy, driver, self._graph, self._instances).atexit = False
        self._users: dict[int, list[_Node]] = defaultdict(list)  # of each slot
        self._nodes: list[_Node] = []
        for command, relocation in zip(commands, relocations, strict=False):
            self._add(_Node(driver, command, relocation), set(relocation.slots.tolist()) - {-1})

    def launch(self, bases: list[int], _: Any) -> None:
        with self._lock:
            instance = self._choose_instance(bases)
            if instance.bases != bases:
                self._update(instance, bases)
            check(self._driver.cuGraphLaunch(instance.handle, self._stream))

    def _add(self, node: _Node, slots: set[int]) -> None:
        before = [earlier.handle for earlier in self._nodes[-1:]]
        answer = self._driver.cuGraphAddKernelNode(self._graph, before, len(before), node.settings)
        node.handle = check(answer)
        self._nodes.append(node)
        for slot in slots:
            self._users[slot].append(node)

    def _choose_instance(self, bases: list[int]) -> _Instance:
        """Take the last one if it has these addresses, or a new one, or else the other."""
        instances = self._instances
        if instances and instances[-1].bases == bases:
            return instances[-1]
        if len(instances) < _INSTANCES:
            handle = check(self._driver.cuGraphInstantiate(self._graph, 0))
            instances.append(_Instance(handle, bases=[0] * len(bases)))
        else:
            instances.reverse()
        return instances[-1]

    def _update(self, instance: _Instance, bases: list[int]) -> None:
        """This leaves alone the launches of the instance that are already on their way."""
        moved = itertools.compress(itertools.count(), map(operator.ne, instance.bases, bases))
        stale = {node for slot in moved for node in self._users[slot]}
        instance.bases = [0] * len(bases)  # an interrupted update leaves every node in doubt
        addresses = np.array(bases)
        for node in stale:
            node.move_to(addresses)
            answer = self._driver.cuGraphExecKernelNodeSetParams(
                instance.handle, node.handle, node.settings
            )
            check(answer)
        instance.bases = bases


def _destroy(driver: Any, graph: Any, instances: list[_Instance]) -> None:
    """The driver lets their launches finish. Errors are ignored, as after a fork."""
    for instance in instances:
        driver.cuGraphExecDestroy(instance.handle)
    driver.cuGraphDestroy(graph)
