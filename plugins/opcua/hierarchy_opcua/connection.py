"""A session with a server, which comes back by itself and never keeps a sample waiting long."""

import asyncio
import contextlib
import threading
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, TypeVar
from urllib.parse import urlsplit

from asyncua import Client, ua

import hierarchy_core as hc
from hierarchy_opcua.security import Security

Answer = TypeVar("Answer")

# A killed client leaves its session open on the server, and servers allow only a few.
_SESSION_MILLISECONDS = 60_000


class Connection:
    """Blocking reads and writes, which raise ``ConnectionError`` while the server is away.

    Args:
        timeout: The seconds that the server may take to answer.
        retry: The seconds between attempts to connect again.

    Attributes:
        session: How many sessions have been opened.
    """

    def __init__(self, url: str, security: Security, *, timeout: float, retry: float) -> None:
        self._url, self._security, self._timeout, self._retry = url, security, timeout, retry
        self._client: Client | None = None
        self._problem = ""
        self.session = 0
        self._loop = asyncio.new_event_loop()
        self._lost = asyncio.Event()
        self._thread = threading.Thread(target=self._loop.run_forever, name="opcua", daemon=True)
        self._thread.start()
        try:
            asyncio.run_coroutine_threadsafe(self._connect(), self._loop).result()
        except BaseException as error:
            self.close()
            if isinstance(error, hc.SetupError) or not isinstance(error, Exception):
                raise
            raise hc.SetupError(
                f"Cannot connect to {url}: {_reason(error)}. Check that the server runs, and "
                "that it accepts this policy, certificate and user."
            ) from None
        self._keeper = asyncio.run_coroutine_threadsafe(self._keep_connected(), self._loop)

    def read(self, nodes: Mapping[str, ua.NodeId]) -> dict[str, ua.DataValue]:
        """Return the values of some nodes, by name."""
        values = self._ask(
            lambda client: client.uaclient.read_attributes([*nodes.values()], ua.AttributeIds.Value)
        )
        return dict(zip(nodes, values, strict=True))

    def write(self, values: Mapping[ua.NodeId, ua.Variant]) -> list[ua.StatusCode]:
        """Write in one request, and return the server's verdict on each value."""
        # Many servers refuse a value that comes with a status or a timestamp.
        bare = [ua.DataValue(value, StatusCode=None) for value in values.values()]
        return self._ask(
            lambda client: client.uaclient.write_attributes([*values], bare, ua.AttributeIds.Value)
        )

    def close(self) -> None:
        """End the session and the thread."""
        asyncio.run_coroutine_threadsafe(self._shut_down(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _ask(self, request: Callable[[Client], Awaitable[Answer]]) -> Answer:
        async def ask() -> Answer:
            if self._client is None or self._lost.is_set():
                raise ConnectionError(self._problem)
            try:
                return await asyncio.wait_for(request(self._client), self._timeout)
            except Exception as error:
                self._problem = _reason(error)
                self._lost.set()
                raise ConnectionError(self._problem) from None

        return asyncio.run_coroutine_threadsafe(ask(), self._loop).result()

    async def _connect(self) -> None:
        client = Client(self._url, timeout=self._timeout, watchdog_intervall=self._timeout)
        client.name = client.description = "Hierarchy"
        client.session_timeout = _SESSION_MILLISECONDS
        await self._security.apply(client)
        try:
            await client.connect()
        except BaseException:
            _drop_socket(client)
            raise
        self._client = client
        self.session += 1
        self._lost.clear()

    async def _keep_connected(self) -> None:
        while await self._lost.wait():
            await self._disconnect()
            try:
                await self._connect()
            except Exception:
                await asyncio.sleep(self._retry)

    async def _disconnect(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            try:
                with contextlib.suppress(Exception):
                    await asyncio.wait_for(client.close_session(), self._timeout)
                    await client.close_secure_channel()
            finally:
                _drop_socket(client)

    async def _shut_down(self) -> None:
        if hasattr(self, "_keeper"):
            self._keeper.cancel()
        await self._disconnect()
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await asyncio.sleep(0)  # A transport closes its socket on the next turn of the loop.


def checked_url(url: Any) -> str:
    """Return a server's address. An error never repeats one that may hold a password."""
    if "@" in str(url):
        raise hc.SetupError("The url must hold no credentials. Give username= and password=.")
    try:
        parts = urlsplit(url)
        if parts.scheme == "opc.tcp" and parts.hostname and parts.port:
            return url
    except (AttributeError, TypeError, ValueError):
        pass
    raise hc.SetupError(f"url is {url!r}. Write it as 'opc.tcp://host:4840'.")


def _drop_socket(client: Client) -> None:
    # Once its watchdog has given up on a server, asyncua no longer closes the socket itself.
    protocol = client.uaclient.protocol
    if protocol is not None and protocol.transport is not None:
        protocol.transport.close()
    client.disconnect_socket()


def _reason(error: BaseException) -> str:
    if isinstance(error, TimeoutError):
        return "the server does not answer"
    return str(error).rstrip(".") or type(error).__name__
