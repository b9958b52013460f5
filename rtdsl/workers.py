"""Independent tasks, shared among local processes or the workers of a Dask scheduler."""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any, Generic, Protocol, Self, TypeVar

from rtdsl.errors import InputError

Item = TypeVar("Item")
Answer = TypeVar("Answer")

PATIENCE = 10.0  # seconds for a scheduler to answer, or to gain its first worker
_HEARTBEAT = 0.2  # seconds between a worker's looks at whether its parent lives
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_ONE_TASK = threading.Lock()  # SPICE and CasADi's symbols are not thread-safe, and a Dask worker may have threads
_log = logging.getLogger(__name__)
_POLL = 0.1  # seconds between asking a scheduler whether it has workers yet


class WorkerError(InputError):
    """The workers cannot be reached, or a task kills every worker that takes it."""


class Workers:
    """``jobs`` local processes (by default, one for each core), or the workers of the Dask ``scheduler``.

    Nothing starts before the first task, and with one job the tasks run in this process. Tasks and answers travel by
    value, so workers need rtdsl installed but no shared disk. A task whose worker dies is run again. Use it in a
    ``with`` block, or call `close`.
    """

    def __init__(self, jobs: int | None = None, scheduler: str | None = None) -> None:
        if jobs is not None and (isinstance(jobs, bool) or not isinstance(jobs, int) or jobs < 1):
            raise InputError(f"jobs must be a whole number of at least 1, not {jobs!r}")
        self.jobs, self.scheduler = jobs, scheduler
        self._pool: _Pool | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Stops the local processes, or leaves the scheduler. A later task starts them again."""
        if self._pool is not None:
            pool, self._pool = self._pool, None
            pool.close()

    @property
    def count(self) -> int:
        """How many tasks run at once. With a scheduler, this connects to it."""
        return self._started().size() if self.scheduler else self.jobs or _cores()

    def map(self, function: Callable[[Item], Answer], items: Iterable[Item]) -> Iterator[Answer]:
        """The answers, in the order of the items."""
        early: dict[int, Answer] = {}
        due = 0
        for index, answer in self.as_completed(function, items):
            early[index] = answer
            while due in early:
                yield early.pop(due)
                due += 1

    def as_completed(
        self, function: Callable[[Item], Answer], items: Iterable[Item], lost: Callable[[Item], Answer] | None = None
    ) -> Iterator[tuple[int, Answer]]:
        """Each item's position and answer, as it comes. What ``function`` raises is raised here.

        An item is taken only when a worker is free, so a generator of items can use the answers so far. An item that
        keeps killing its worker gets the answer of ``lost``, or without that, raises `WorkerError`.
        """
        if not self.scheduler and self.count == 1:
            yield from enumerate(map(function, items))
            return
        waiting = enumerate(items)
        running: dict[Future[Answer], _Task[Item]] = {}
        suspects: list[_Task[Item]] = []
        try:
            while True:
                if not suspects:
                    tasks = [_Task(*pair) for pair in islice(waiting, max(self.count - len(running), 0))]
                else:  # one death breaks a whole pool, so the tasks that it held are tried one at a time
                    tasks = [] if running else [suspects.pop(0)]
                running |= {self._started().submit(function, task.item): task for task in tasks}
                if not running:
                    return
                with _unwinding_on_sigterm():
                    done = wait(running, PATIENCE, FIRST_COMPLETED).done
                for future in done:
                    task = running.pop(future)
                    if not self._started().has_died(future):
                        yield task.index, future.result()
                    elif not task.is_retry:
                        _log.info("a worker died; task %d is tried again on its own", task.index)
                        suspects.append(_Task(task.index, task.item, is_retry=True))
                    elif lost is not None:
                        yield task.index, lost(task.item)
                    else:
                        raise WorkerError("a task killed each worker that took it; memory may be short: try fewer jobs")
        finally:
            if running:
                self.close()

    def _started(self) -> "_Pool":
        if self._pool is None:
            self._pool = _Cluster(self.scheduler) if self.scheduler else _Processes(self.count)
        return self._pool


@dataclass(frozen=True)
class _Task(Generic[Item]):
    index: int
    item: Item
    is_retry: bool = False


class _Pool(Protocol):
    def size(self) -> int: ...
    def submit(self, function: Callable[[Item], Answer], item: Item) -> Future[Answer]: ...
    def has_died(self, future: Future[Any]) -> bool: ...
    def close(self) -> None: ...


class _Processes:
    """Loky, because it neither forks nor imports the caller's script, which therefore needs no main guard."""

    def __init__(self, jobs: int) -> None:
        self._jobs = jobs
        self._executor = self._start()

    def _start(self) -> Any:
        from loky import ProcessPoolExecutor

        return ProcessPoolExecutor(self._jobs, initializer=_prepare_worker, initargs=(os.getpid(),), env=_ONE_THREAD)

    def size(self) -> int:
        return self._jobs

    def submit(self, function: Callable[[Item], Answer], item: Item) -> Future[Answer]:
        try:
            return self._executor.submit(function, item)
        except BrokenExecutor:
            self.close()
            self._executor = self._start()
            return self._executor.submit(function, item)

    def has_died(self, future: Future[Any]) -> bool:
        return isinstance(future.exception(), BrokenExecutor)

    def close(self) -> None:
        self._executor.shutdown(kill_workers=True)


class _Cluster:
    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise WorkerError("a scheduler needs Dask, which is not installed: pip install 'rtdsl[dask]'") from None
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
        self._address = address
        try:
            self._client = Client(address, timeout=PATIENCE, set_as_default=False)
        except (OSError, ValueError) as error:
            raise WorkerError(
                f"no Dask scheduler answers at {address} ({error}); start one with `dask scheduler`, and give the"
                " address that it prints, such as tcp://HOST:8786"
            ) from None
        self._executor = self._client.get_executor(pure=False)

    def size(self) -> int:
        deadline = time.monotonic() + PATIENCE
        while not (workers := len(self._ask(self._client.nthreads))):
            if time.monotonic() > deadline:
                raise WorkerError(f"the Dask scheduler has no workers; start one with `dask worker {self._address}`")
            time.sleep(_POLL)
        return workers

    def submit(self, function: Callable[[Item], Answer], item: Item) -> Future[Answer]:
        return self._ask(lambda: self._executor.submit(_Alone(function, item)))

    def has_died(self, future: Future[Any]) -> bool:
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        return future.cancelled() or isinstance(future.exception(), KilledWorker | CancelledError | CommClosedError)

    def close(self) -> None:
        self._client.close()

    def _ask(self, request: Callable[[], Answer]) -> Answer:
        try:
            return request()
        except Exception as error:  # which kind depends on how far the client has got in shutting down
            if self._client.status == "running" and not isinstance(error, OSError):
                raise
            raise WorkerError(f"the Dask scheduler at {self._address} has stopped answering") from None


@dataclass(frozen=True, eq=False)
class _Alone(Generic[Item, Answer]):
    """A task that has its process to itself. As one callable, it also keeps Dask from taking the item apart."""

    function: Callable[[Item], Answer]
    item: Item

    def __call__(self) -> Answer:
        from threadpoolctl import threadpool_limits

        with _ONE_TASK, threadpool_limits(1):
            return self.function(self.item)


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """SIGTERM raises `SystemExit` here, so that the workers are stopped and what is done is written.

    Only a wait is guarded so: in a solver's C code a Python handler would not run, and the signal would end nothing.
    """
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # the status that a shell would give
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _prepare_worker(parent: int) -> None:
    """Ctrl-C reaches the whole process group, and it is for the parent to act on. No worker outlives its parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # elsewhere an orphan keeps its parent's id
        threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_HEARTBEAT)
    os._exit(1)


def _cores() -> int:
    from loky import cpu_count

    return int(cpu_count())
