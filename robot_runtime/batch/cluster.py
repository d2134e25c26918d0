"""The Dask cluster: one on this machine's loopback, or the user's."""

import asyncio
import contextlib
import logging
import re
import warnings
from collections.abc import Iterator
from typing import Any

from robot_runtime.errors import InputError

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 5
SCHEDULER_PORT = 8786  # Dask's own default
_ADDRESS = re.compile(r"(?:(tcp|tls|wss?)://)?(\[[0-9A-Fa-f:.]+\]|[\w.-]+)(?::(\d{1,5}))?/?")
_LOCAL = {
    # Dask always opens HTTP ports. These leave them nothing to serve.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.worker-ttl": None,  # a laptop may sleep
}


def require_dask() -> None:
    try:
        import distributed  # noqa: F401
    except ImportError as error:
        raise InputError(
            "batch needs Dask, which is not installed. In a checkout of robot-runtime, run: "
            "pip install '.[batch]'"
        ) from error


def scheduler_address(text: str) -> str:
    found = _ADDRESS.fullmatch(text.strip())
    if not found or not 0 < int(found[3] or SCHEDULER_PORT) < 65536 or found[2].isdigit():
        raise InputError(f"--scheduler {text!r} is not an address. Write tcp://HOST:PORT.")
    return f"{found[1] or 'tcp'}://{found[2]}:{found[3] or SCHEDULER_PORT}"


@contextlib.contextmanager
def local_client(workers: int | None) -> Iterator[Any]:
    """Each job is a process of its own, so a thread that waits for it is all the worker needs."""
    import dask.config
    import dask.system
    from distributed import Client, LocalCluster

    # Left without a host, Dask finds one by asking for the route to a public address.
    with (
        _quiet(),
        dask.config.set(_LOCAL),
        LocalCluster(
            host=LOOPBACK,
            protocol="tcp://",
            processes=False,
            n_workers=1,
            threads_per_worker=workers or dask.system.CPU_COUNT,
            memory_limit=0,
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": f"{LOOPBACK}:0"},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextlib.contextmanager
def remote_client(address: str) -> Iterator[Any]:
    from distributed import Client

    with _quiet():
        try:
            asyncio.run(_greet(address))
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except Exception as error:  # what answers on a wrong port can make Dask raise anything
            cure = (
                "Check the address and that its port is not the dashboard's, start one there with "
                "`dask scheduler`, or leave out --scheduler to run on this machine"
            )
            if address.startswith(("tls", "wss")):
                cure = f"It may want the certificates in DASK_DISTRIBUTED__COMM__TLS__*. {cure}"
            raise InputError(f"no Dask scheduler answers at {address}. {cure}.") from error
        try:
            yield client
        finally:
            with contextlib.suppress(Exception):  # it may be gone
                client.close(timeout=CONNECT_SECONDS)


async def _greet(address: str) -> None:
    """A client's own timeout ends when the port opens: it waits for ever on a silent one."""
    from distributed.comm import connect
    from distributed.security import Security

    async with asyncio.timeout(CONNECT_SECONDS):
        connection = await connect(address, **Security().get_connection_args("client"))
        await connection.close()


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """What goes wrong is told in a row or a message, and Dask's tracebacks would bury those."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="distributed")
            yield
    finally:
        logging.disable(before)
