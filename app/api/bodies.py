"""Request bodies: counted as they arrive, held to a deadline, and kept within a budget that all requests share."""

import asyncio
import contextlib
import tempfile
import time
from collections.abc import AsyncIterator, Callable
from typing import IO, Any

import orjson
from starlette.requests import ClientDisconnect, Request
from starlette.types import Message

from app.api.json_slices import SLICE_BYTES, outline, parse
from app.api.scope import HEADERS
from app.limits import MIB, Limits
from app.problems import ProblemError, TooLargeError
from app.settings import Settings
from app.tabular.json_text import check_json_size

Explain = Callable[[Any], None]
_SMALL_BYTES = 2**16  # The server holds this much of any connection's data, so such bodies need no budget.
_MOST_MEMORY = 64 * MIB  # over all of a budget's bodies; the rest wait in temporary files
_WRITTEN_AT_ONCE = 4 * MIB  # Handing each chunk to a thread takes longer than writing it.
_SLOWEST_RATE = 2**14  # bytes a second
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"


class Bodies:
    """Receives bodies within one budget. Quotes have their own, which uploads therefore cannot use up."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._limits = settings, settings.limits
        self._held = self._in_memory = 0
        self._parsing = asyncio.Semaphore(2)
        lower = "max_json_bytes" if settings.max_json_bytes <= settings.max_body_bytes else "max_body_bytes"
        self._json_limit: tuple[int, str] = getattr(settings, lower), lower

    def is_small(self, request: Request) -> bool:
        headers = request.scope[HEADERS]
        return b"transfer-encoding" not in headers and int(headers.get(b"content-length", 0)) <= _SMALL_BYTES

    async def small_json(self, request: Request, rows_setting: str) -> Any:
        """Return a small body as JSON whatever its content type says, or None if there is none."""
        arrival = _Arrival(request, self._settings.body_timeout_seconds, *self._json_limit)
        text = await arrival.next()
        while arrival.has_more:
            text += await arrival.next()
        return self._parsed(text, rows_setting)

    @contextlib.asynccontextmanager
    async def json(self, request: Request, rows_setting: str, explain: Explain | None = None) -> AsyncIterator[Any]:
        """Give any body as JSON, and a large one as an outline. Two large ones are worked on at a time.

        `explain` is shown a small body that is past the limits, and may raise an error that says more.
        """
        async with self.spooled(request, *self._json_limit) as spool:
            size = spool.seek(0, 2)
            spool.seek(0)
            if size <= SLICE_BYTES:
                yield self._parsed(spool.read(), rows_setting, explain)
                return

            def read() -> Any:
                spool.seek(len(_BYTE_ORDER_MARK) if spool.read(3) == _BYTE_ORDER_MARK else 0)
                return outline(spool.read(), self._limits)

            async with self._parsing:
                yield await asyncio.to_thread(read)

    @contextlib.asynccontextmanager
    async def spooled(self, request: Request, limit: int, setting: str) -> AsyncIterator[IO[bytes]]:
        """Give a body as a file, which is in memory while the budget allows."""
        arrival = _Arrival(request, self._settings.body_timeout_seconds, limit, setting)
        held, in_memory, on_disk = 0, 0, arrival.declared > _MOST_MEMORY // 2
        unwritten: list[bytes] = []
        spool = tempfile.SpooledTemporaryFile()  # noqa: SIM115 (Closing it fails too, if its folder is full.)
        try:
            while arrival.has_more:
                size = len(chunk := await arrival.next())
                # A body that is alone is bounded by its own limit.
                if self._held > held and self._held + size > self._settings.max_buffered_bytes:
                    raise _busy()
                held, self._held = held + size, self._held + size
                in_memory, self._in_memory = in_memory + size, self._in_memory + size
                is_crowded = self._in_memory > _MOST_MEMORY
                if not (on_disk := on_disk or is_crowded):
                    spool.write(chunk)
                    continue
                unwritten.append(chunk)
                if is_crowded or in_memory >= _WRITTEN_AT_ONCE or not arrival.has_more:
                    await asyncio.to_thread(_write_to_disk, spool, unwritten)
                    in_memory, self._in_memory, unwritten = 0, self._in_memory - in_memory, []
            spool.seek(0)
            yield spool
        finally:
            self._held, self._in_memory = self._held - held, self._in_memory - in_memory
            with contextlib.suppress(OSError):
                spool.close()

    def _parsed(self, text: bytes, rows_setting: str, explain: Explain | None = None) -> Any:
        if not (text := text.removeprefix(_BYTE_ORDER_MARK)):
            return None
        try:
            check_json_size(text, self._limits, rows_setting)
        except TooLargeError:
            if explain:
                with contextlib.suppress(orjson.JSONDecodeError):
                    explain(orjson.loads(text))  # It reads 1,024 levels, and refuses more.
            raise
        return parse(text)


def spooled_body(request: Request, limits: Limits) -> contextlib.AbstractAsyncContextManager[IO[bytes]]:
    """Give an uploaded file's body. One that proves too large has cost little memory."""
    bodies: Bodies = request.app.state.service.bodies
    return bodies.spooled(request, limits.max_body_bytes, "max_body_bytes")


class _Arrival:
    """A body on its way. It may stall for `timeout` seconds, and each byte earns back a little of that time."""

    __slots__ = ("_left", "_limit", "_receive", "_setting", "_size", "_timeout", "declared", "has_more")

    def __init__(self, request: Request, timeout: float, limit: int, setting: str) -> None:
        self._receive, self._limit, self._setting = request.receive, limit, setting
        self._left = self._timeout = timeout
        self._size, self.has_more = 0, True
        self.declared = int(request.scope[HEADERS].get(b"content-length", 0))
        self._require_room(self.declared)

    async def next(self) -> bytes:
        message = _at_once(self._receive()) or await self._wait()
        if message["type"] == "http.disconnect":
            raise ClientDisconnect
        chunk: bytes = message.get("body", b"")
        self._size, self.has_more = self._size + len(chunk), message.get("more_body", False)
        self._require_room(self._size)
        self._left = min(self._left + len(chunk) / _SLOWEST_RATE, self._timeout)
        return chunk

    async def _wait(self) -> Message:
        began = time.monotonic()
        try:
            async with asyncio.timeout(self._left):
                return await self._receive()
        except TimeoutError:
            detail = (
                f"The body stalled or trickled for {self._timeout:g} seconds, after {self._size:,} bytes. "
                "Send it again, or raise CREDENCE_BODY_TIMEOUT_SECONDS."
            )
            raise ProblemError(408, "body_timeout", detail) from None
        finally:
            self._left -= time.monotonic() - began

    def _require_room(self, size: int) -> None:
        if size > self._limit:
            raise TooLargeError("The request's size in bytes", self._limit, self._setting)


def _at_once(receiving: Any) -> Message | None:
    """Return a message that has already come, as most quotes' have. Setting a timer would cost a tenth of a quote."""
    try:
        receiving.send(None)
    except StopIteration as received:
        message: Message = received.value
        return message
    receiving.close()  # The server keeps what arrives for the next call.
    return None


def _write_to_disk(spool: "tempfile.SpooledTemporaryFile[bytes]", chunks: list[bytes]) -> None:
    spool.rollover()
    spool.writelines(chunks)
    spool.flush()


def _busy() -> ProblemError:
    detail = "The server holds too many large bodies. Try again shortly, or raise CREDENCE_MAX_BUFFERED_BYTES."
    return ProblemError(503, "server_busy", detail, retry_after=5)
