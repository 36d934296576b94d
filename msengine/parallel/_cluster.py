"""Connecting to a Dask cluster."""

from collections.abc import Iterator
from concurrent.futures import CancelledError, Executor
from contextlib import contextmanager

from msengine._errors import MsengineError
from msengine._text import missing_extra

_PATIENCE = 10


@contextmanager
def cluster(address: str | None) -> Iterator[Executor | None]:
    """An executor for the scheduler at `address`; None, for threads, without one."""
    if address is None:
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise MsengineError(missing_extra("A Dask cluster", "dask")) from None
    try:
        client = distributed.Client(address, timeout=_PATIENCE)
    except (OSError, ValueError):
        raise MsengineError(f"no Dask scheduler answers at {address}. Check the address.") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=6 * _PATIENCE)
            yield client.get_executor(pure=False)
        except (TimeoutError, CancelledError, distributed.KilledWorker) as problem:
            raise MsengineError(
                f"the cluster at {address} did not do the work ({type(problem).__name__}). Check "
                "that it has workers, with this msengine and its plugins installed."
            ) from None
