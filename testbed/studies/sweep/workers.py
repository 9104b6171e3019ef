"""The local cores or a Dask cluster, as one function that calls another on many tasks."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from typing import Any

from joblib import Parallel, delayed

from testbed.errors import InputError, RunError

Workers = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[tuple[Any, Any]]]
"""(function, tasks) -> each task with its result, as it ends."""
_CONNECT_SECONDS = 10
_IN_FLIGHT = 4096


def open_workers(count: int | None, cluster: str | None) -> AbstractContextManager[Workers]:
    """Those of the scheduler at the address `cluster`; or else `count` processes, or one for each core."""
    return _on_cluster(cluster) if cluster else _on_cores(count)


@contextmanager
def _on_cores(count: int | None) -> Iterator[Workers]:
    def run(function: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[tuple[Any, Any]]:
        # The first task runs here, so that the kernels compile once and not in every process.
        yield from ((task, function(task)) for task in tasks[:1])
        if len(tasks) > 1:
            calls = (delayed(_numbered)(function, at, tasks[at]) for at in range(1, len(tasks)))
            results = stack.enter_context(closing(Parallel(count or -1, return_as="generator_unordered")(calls)))
            yield from ((tasks[at], result) for at, result in results)

    with ExitStack() as stack:
        yield run


@contextmanager
def _on_cluster(address: str) -> Iterator[Workers]:
    """The scheduler runs a lost worker's tasks again."""
    try:
        import distributed
    except ImportError:
        raise InputError("--cluster needs Dask; install it with: pip install 'asymimo[cluster]'") from None
    try:
        distributed.comm.get_address_host_port(address)  # A client given a bad address hangs as it closes.
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(f"cannot read --cluster {address!r} ({error}); write tcp://HOST:PORT") from None
    except OSError:
        raise RunError(f"no Dask scheduler answers at {address}; start it, or check the address") from None

    def run(function: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[tuple[Any, Any]]:
        futures = (client.submit(_numbered, function, at, task, pure=False) for at, task in enumerate(tasks))
        running = distributed.as_completed(list(itertools.islice(futures, _IN_FLIGHT)), loop=client.loop)
        try:
            for future in running:
                at, result = future.result()
                yield tasks[at], result
                running.update(list(itertools.islice(futures, 1)))
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            raise RunError(f"the cluster lost a trial ({error}); run the same command to resume") from None

    with client:
        yield run


def _numbered(function: Callable[[Any], Any], at: int, task: Any) -> tuple[int, Any]:
    return at, function(task)
