"""Run jobs side by side, each with its own decisions, and serve their like requests together."""

from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar

import numpy as np

Answer = TypeVar("Answer")
Service = Callable[[np.ndarray, Sequence[Any]], Sequence[Any]]  # the jobs, and what each passed
Job = Generator[tuple[Service, Any], Any, Answer]  # yields a request, and is sent the reply


def in_lockstep(
    jobs: Sequence[Job[Answer]], services: Sequence[Service], at_once: int
) -> list[Answer]:
    """The answers of the jobs. Earlier `services` go first, so that jobs gather for later ones."""
    answers: dict[int, Answer] = {}
    waiting: dict[Service, dict[int, Any]] = {service: {} for service in services}

    def resume(number: int, reply: Any) -> None:
        try:
            service, argument = jobs[number].send(reply)
            waiting[service][number] = argument
        except StopIteration as end:
            answers[number] = end.value

    for number in range(len(jobs)):
        resume(number, None)
    while service := next((service for service in services if waiting[service]), None):
        served = sorted(waiting[service])[:at_once]
        replies = service(np.array(served), [waiting[service].pop(number) for number in served])
        for number, reply in zip(served, replies, strict=True):
            resume(number, reply)
    return [answers[number] for number in range(len(jobs))]
