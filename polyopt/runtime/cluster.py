"""A dask.distributed cluster: the user's own, or a local one that lasts as long as a task."""

from __future__ import annotations

import logging
import os
import sys
import time
import types
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any

from polyopt.arrays import whole_number
from polyopt.errors import InputError, SolveError
from polyopt.runtime.deadline import stop_if_late
from polyopt.runtime.host import shared
from polyopt.runtime.interrupts import stop_if_pressed

PATIENCE = 60.0  # seconds to wait for a scheduler, or for any worker
POLL = 0.5
# A local cluster has no dashboard, and its monitors would take their time from the workers' cores.
_UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
}


class WorkerLost(Exception):
    """A worker has gone, and what it held with it."""


class _ClusterLost(Exception):
    """It becomes a SolveError only on leaving the cluster, or a search would try its next start and wait again."""


@contextmanager
def connected(workers: object) -> Iterator[Any]:
    """A Client for a number of local workers, a scheduler's address, or a Client."""
    try:
        import distributed
    except ImportError as error:
        raise InputError("`workers` needs Dask. Install it with `pip install 'dask[distributed]'`.") from error
    with ExitStack() as stack:
        if isinstance(workers, distributed.Client):
            client = workers
        elif isinstance(workers, str):
            try:
                client = stack.enter_context(distributed.Client(workers, timeout=PATIENCE / 6, set_as_default=False))
            except (OSError, ValueError) as error:
                raise InputError(f"workers: no Dask scheduler answers at {workers!r}. Check the address.") from error
        elif isinstance(workers, int) and not isinstance(workers, bool) and workers > 0:
            stack.enter_context(_local_settings())
            local = distributed.LocalCluster(
                n_workers=whole_number(workers, "workers", most=1_000),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            client = stack.enter_context(distributed.Client(stack.enter_context(local), set_as_default=False))
        else:
            raise InputError(f"`workers` must be a positive number, a Dask Client or an address, but is {workers!r}.")
        try:
            yield client
        except _ClusterLost as error:
            raise SolveError(str(error)) from error.__cause__


@shared
@contextmanager
def _local_settings() -> Iterator[None]:
    """Dask gives its workers their environment by editing ours, and would leave it so."""
    import dask

    names = ["PYTHONHASHSEED", "__DASK_PARENT_PID", *dask.config.get("distributed.nanny.pre-spawn-environ", {})]
    before = {name: os.environ.get(name) for name in names}
    try:
        with _without_main_script(), dask.config.set(_UNWATCHED):
            yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def _without_main_script() -> Iterator[None]:
    """A new Python process runs its parent's script again, which would need a guard for `__main__` in every script."""
    main = sys.modules["__main__"]
    stand_in = types.ModuleType("__main__")
    vars(stand_in).update({name: value for name, value in vars(main).items() if name not in ("__file__", "__spec__")})
    sys.modules["__main__"] = stand_in
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _workers(client: Any) -> list[str]:
    gone = _ClusterLost("The Dask scheduler no longer answers. Check the cluster, and run again.")
    if client.status in ("closing", "closed"):
        raise gone
    try:
        return sorted(client.nthreads(callback_timeout=PATIENCE))
    except (OSError, RuntimeError) as error:
        raise gone from error


def addresses(client: Any) -> list[str]:
    """Of the workers, once there is one."""
    deadline = time.monotonic() + PATIENCE
    while not (found := _workers(client)):
        if time.monotonic() > deadline:
            raise _ClusterLost(f"The Dask cluster has had no worker for {PATIENCE:g} s. Start one, and run again.")
        stop_if_pressed()
        time.sleep(POLL)
    return found


def result(client: Any, future: Any, needed: Collection[str] = ()) -> Any:
    """Wait for a task as long as there is a worker to do it. It is lost with any of the `needed` workers."""
    while True:
        try:
            return future.result(timeout=POLL)
        except TimeoutError:
            stop_if_pressed()
            stop_if_late()
            if set(needed).difference(addresses(client)):
                raise WorkerLost from None
        except CancelledError as error:
            raise _ClusterLost("The Dask cluster has dropped the task. Check the cluster, and run again.") from error


def call_each(client: Any, function: Callable[..., Any], arguments: Mapping[str, tuple[Any, ...]]) -> list[Any]:
    """On each worker, by its address, with its own arguments."""
    import distributed

    futures = [client.submit(function, *own, workers=[address], pure=False) for address, own in arguments.items()]
    try:
        return [result(client, future, arguments) for future in futures]
    except distributed.KilledWorker as error:
        raise WorkerLost from error
    finally:
        for future in futures:
            future.release()
