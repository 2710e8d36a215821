"""Jobs that other processes may take on while this one is busy.

The fits to a small panel spend much of their time in the interpreter, where threads wait for one another.
"""

import os
import signal
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from threading import Thread
from typing import Any, Generic, TypeVar

from joblib.externals.loky import ProcessPoolExecutor

from hetero.compute.memory import Crowded, most_processes, share_of, within
from hetero.compute.threads import serial
from hetero.progress import task
from hetero.runs.workers import end_with, on_cluster

Result = TypeVar("Result")


class Backlog(Generic[Result]):
    """A context manager. A job gives the same result wherever it runs, so one that a helper drops is done here."""

    def __init__(self, jobs: Sequence[Callable[[], Result]], portable: Sequence[bool]) -> None:
        self._jobs, self._results = jobs, dict[int, Result]()
        self._waiting = deque(own for own, can_move in enumerate(portable) if can_move)
        self._pool: Any = None
        self._feeders: list[Thread] = []

    def __enter__(self) -> "Backlog[Result]":
        return self

    def __exit__(self, *_: object) -> None:
        self._waiting.clear()
        if self._pool is not None:
            self._pool.shutdown(wait=True, kill_workers=True)

    def send_to_cluster(self, scheduler: str) -> None:
        """All portable jobs, and waits for them."""
        with task("jobs on the cluster", len(self._waiting)) as advance:
            for number, result in on_cluster(partial(_numbered, self._jobs), list(self._waiting), scheduler):
                self._results[number] = result
                self._waiting.remove(number)
                advance()

    def call_helpers(self, most: int) -> None:
        """Only the first call counts. Starting takes seconds, so it pays only if several jobs wait for each helper."""
        helpers = min(most, len(self._waiting) // 3, most_processes() - 1)
        if helpers > 0 and self._pool is None:
            with suppress(OSError, NotImplementedError):  # some systems allow no further processes
                self._pool = ProcessPoolExecutor(helpers, initializer=_start_helper, initargs=(os.getpid(),))
                self._feeders = [
                    Thread(target=self._feed, args=[share_of(helpers + 1)], daemon=True) for _ in range(helpers)
                ]
            for feeder in self._feeders:
                feeder.start()

    @property
    def finished(self) -> dict[int, Result]:
        """By the helpers, so far."""
        return dict(self._results)

    def _feed(self, memory: float) -> None:
        """From the end, where the slow methods are, so that nobody is left waiting for a long last job."""
        with suppress(Exception, Crowded):  # nothing waits any more, or the helper has died or lacks the memory
            while True:
                number = self._waiting.pop()
                self._results[number] = self._pool.submit(_alone, self._jobs[number], memory).result()

    def finish(self) -> Iterator[tuple[int, Result]]:
        """Every job's number and result, in no fixed order."""
        done = set()
        while True:
            try:
                number = self._waiting.popleft()
            except IndexError:
                break
            done.add(number)
            yield number, self._jobs[number]()
        for feeder in self._feeders:
            feeder.join()
        for number in sorted(set(range(len(self._jobs))) - done):
            yield number, self._results[number] if number in self._results else self._jobs[number]()


def _start_helper(parent: int) -> None:
    # Ctrl-C reaches every process of a terminal, and the main one ends the others.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    end_with(parent)


def _alone(job: Callable[[], Result], memory: float) -> Result:
    with serial(), within(memory):
        return job()


def _numbered(jobs: Sequence[Callable[[], Result]], number: int) -> tuple[int, Result]:
    with serial():
        return number, jobs[number]()
