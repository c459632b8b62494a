"""Who is calling, and whether they may."""

import base64
import ipaddress
import math
import time
from collections.abc import Mapping
from functools import partial

import sqlalchemy as sa
from starlette.requests import Request

from app.api.callers import Caller, Holder, needs_a_key, unauthorized, unknown_key
from app.api.leases import Patience
from app.api.scope import CALLER, HEADERS
from app.api.service import Service
from app.problems import ProblemError
from app.store import keys

_ANYONE = Holder()


def is_loopback(host: str) -> bool:
    address = _address(host)
    return host.lower() == "localhost" if address is None else address.is_loopback


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        return None


class Access:
    def __init__(self, service: Service) -> None:
        self._service, self._settings, self._path = service, service.settings, service.quote_path
        self._hosts = {host.strip().lower() for host in self._settings.allowed_hosts.split(",") if host.strip()}
        self._keys_required = self._settings.access == "keys"
        self._allowances: dict[str, tuple[float, float]] = {}

    async def keys_required(self, patience: Patience) -> bool:
        """Keys are never deleted, so once this is true it stays true."""
        if not self._keys_required and await self._path.leases.get("keys", _any_key_exists, patience):
            self._keys_required = True
        return self._keys_required

    async def check_source(self, headers: Mapping[bytes, bytes]) -> None:
        """Without keys, refuse what a foreign web page could send through a user's browser."""
        if self._keys_required:
            return
        host, origin = headers.get(b"host", b"").decode("latin-1").lower(), headers.get(b"origin")
        own_origin = origin is None or origin.decode("latin-1").lower().partition("://")[2] == host
        if (own_origin and self._is_own_host(host)) or await self.keys_required(self._path.patience(quoting=True)):
            return
        if own_origin:
            detail = "The Host header names another machine. Create an API key, or list it in CREDENCE_ALLOWED_HOSTS."
            raise ProblemError(403, "foreign_host", detail)
        raise ProblemError(403, "foreign_origin", "Pages of another origin cannot call a server that has no API keys.")

    async def identify(self, request: Request, *, quoting: bool = False) -> Caller:
        scope, patience = request.scope, self._path.patience(quoting=quoting)
        authorization = scope[HEADERS].get(b"authorization")
        key = None if authorization is None else _presented_key(authorization, scope["method"])
        holder = await self.holder_of(key, patience)
        if holder.key_id:
            self._count_request(holder.key_id)
        caller = scope[CALLER] = Caller(self._service, request, holder, patience, key)
        return caller

    async def holder_of(self, key: str | None, patience: Patience) -> Holder:
        if key is None:
            if await self.keys_required(patience):
                raise needs_a_key()
            return _ANYONE
        digest = keys.digest(key)
        return await self._path.leases.get(("key", digest), partial(_find_holder, digest), patience)

    def _is_own_host(self, host: str) -> bool:
        name = host if host.endswith("]") else host.rpartition(":")[0] or host
        if name in ("127.0.0.1", *self._hosts) or is_loopback(name):
            return True
        # An attacker can point a name of theirs at this machine, but cannot serve a page from its address.
        return self._settings.access == "open" and _address(name) is not None

    def _count_request(self, key_id: str) -> None:
        """A token bucket that holds one second's requests."""
        rate, now = self._settings.max_requests_per_second, time.monotonic()
        left, then = self._allowances.get(key_id, (math.inf, now))
        left = min(left + (now - then) * rate, max(rate, 1))
        if left < 1:
            detail = (
                f"This key is over {rate:g} requests a second. Slow down, or raise CREDENCE_MAX_REQUESTS_PER_SECOND."
            )
            raise ProblemError(429, "rate_limited", detail, retry_after=math.ceil((1 - left) / rate))
        self._allowances[key_id] = (left - 1, now)


def _presented_key(authorization: bytes, method: str) -> str:
    scheme, _, credentials = authorization.decode("latin-1").strip().partition(" ")
    if scheme.lower() == "bearer":
        return credentials.strip()
    # A browser repeats a password for any page that asks, so it may only read.
    if scheme.lower() == "basic" and method == "GET":
        try:
            user, _, password = base64.b64decode(credentials).decode().partition(":")
        except ValueError:
            raise unauthorized("The password cannot be decoded.") from None
        return (password or user).strip()
    raise unauthorized("Send the API key as `Authorization: Bearer KEY`.")


def _any_key_exists(connection: sa.Connection, _: bool | None) -> bool:
    return keys.any_exists(connection)


def _find_holder(digest: str, connection: sa.Connection, _: Holder | None) -> Holder:
    if (key := keys.find_active(connection, digest)) is None:
        raise unknown_key()
    name = f"{key['name']} (key {key['id']})" if key["name"] else f"key {key['id']}"
    return Holder(key["workspace"], key["role"], name, key["id"])
