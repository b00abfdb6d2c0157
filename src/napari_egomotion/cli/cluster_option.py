"""Running on a dask.distributed cluster."""

from collections.abc import Iterator
from contextlib import contextmanager

from napari_egomotion.runs.outputs import UsageError

#: In seconds.
PATIENCE = 10.0


@contextmanager
def scheduler(address: str | None) -> Iterator[None]:
    """Make the scheduler at `address` the active one. Without an address, nothing changes."""
    if address is None:
        yield
        return
    try:
        from distributed import Client
        from distributed.comm import get_address_host_port
    except ImportError:
        raise UsageError(
            '--scheduler needs dask.distributed: pip install "napari-egomotion[distributed]"'
        ) from None
    try:
        get_address_host_port(address)
    except (ValueError, NotImplementedError):
        raise UsageError(f"--scheduler {address!r} is not like tcp://HOST:PORT.") from None
    try:
        client = Client(address, timeout=PATIENCE)
    except (OSError, RuntimeError):
        raise ConnectionError(
            f"No dask scheduler answers at {address}. Check the address, and that it is running."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=PATIENCE)
        except TimeoutError:
            raise ConnectionError(
                f"The scheduler at {address} has no workers. Start some, and try again."
            ) from None
        yield
