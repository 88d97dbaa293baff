"""Run the tasks of one pass on the scheduler in use, with a progress bar."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

from aldqr._base.progress import Report, progress


def compute(tasks: Sequence[Any], label: str) -> list[Any]:
    """Return the results of delayed `tasks`."""
    import dask
    from dask.callbacks import Callback

    with progress(len(tasks), label) as report:
        client = _client(tasks)
        if client is not None:
            return _on_cluster(client, tasks, report)
        keys = {task.key for task in tasks}
        with Callback(posttask=lambda key, *rest: report(key in keys)):
            return list(dask.compute(*tasks))


def _client(tasks: Sequence[Any]) -> Any:
    """Return the client that Dask would use, as a cluster calls no callbacks.

    A worker has nobody watching, and must leave the waiting to Dask, which frees its thread.
    """
    from dask.base import get_scheduler

    distributed = sys.modules.get("distributed")
    owner = getattr(get_scheduler(collections=tasks), "__self__", None)
    if distributed is None or not isinstance(owner, distributed.Client):
        return None
    try:
        distributed.get_worker()
    except ValueError:
        return owner
    return None


def _on_cluster(client: Any, tasks: Sequence[Any], report: Report) -> list[Any]:
    from distributed import as_completed

    futures = client.compute(list(tasks))
    try:
        for future in as_completed(futures, loop=client.loop):
            if future.status == "error":
                future.result()
            report(1)
        return list(client.gather(futures))
    finally:  # a traceback would keep them, and so the rest of the pass, alive
        for future in futures:
            future.release()
