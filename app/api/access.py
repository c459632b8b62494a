"""Who is calling, and whether they may."""

import base64
import ipaddress
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import get_args

from app.api.service import Service
from app.problems import ProblemError
from app.store import keys
from app.store.keys import Role
from app.store.rows import Record

DEFAULT_WORKSPACE = "default"
_RANKS = {role: rank for rank, role in enumerate(get_args(Role))}


@dataclass(frozen=True, slots=True)
class Caller:
    service: Service
    workspace: str
    role: Role
    name: str  # as histories record it

    def require(self, role: Role) -> None:
        if _RANKS[self.role] < _RANKS[role]:
            raise ProblemError(
                403, "forbidden", f"This needs a key with the role `{role}`, and yours has `{self.role}`."
            )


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
        self._service, self._settings = service, service.settings
        self._hosts = {host.strip().lower() for host in self._settings.allowed_hosts.split(",") if host.strip()}
        self._keys_required = self._settings.access == "keys"
        self._allowances: dict[str, tuple[float, float]] = {}

    async def keys_required(self) -> bool:
        """Keys are never deleted, so once this is true it stays true."""
        if not self._keys_required:
            self._keys_required |= await self._service.leases.get("keys", lambda: self._service.read(keys.any_exists))
        return self._keys_required

    async def check_source(self, headers: Mapping[bytes, bytes]) -> None:
        """Without keys, refuse what a foreign web page could send through a user's browser."""
        if self._keys_required:
            return
        host, origin = headers.get(b"host", b"").decode("latin-1").lower(), headers.get(b"origin")
        own_origin = origin is None or origin.decode("latin-1").lower().partition("://")[2] == host
        if (own_origin and self._is_own_host(host)) or await self.keys_required():
            return
        if own_origin:
            detail = "The Host header names another machine. Create an API key, or list it in CREDENCE_ALLOWED_HOSTS."
            raise ProblemError(403, "foreign_host", detail)
        raise ProblemError(403, "foreign_origin", "Pages of another origin cannot call a server that has no API keys.")

    async def identify(self, authorization: bytes | None, method: str) -> Caller:
        if authorization is None:
            if await self.keys_required():
                raise _unauthorized("Send an API key as `Authorization: Bearer KEY`.")
            return Caller(self._service, DEFAULT_WORKSPACE, "admin", "anonymous")
        digest = keys.digest(_presented_key(authorization, method))
        caller = await self._service.leases.get(digest, lambda: self._find(digest))
        self._count_request(digest)
        return caller

    def _find(self, digest: str) -> Caller:
        key: Record | None = self._service.read(keys.find_active, digest)
        if key is None:
            raise _unauthorized("The API key is unknown or has been revoked.")
        name = f"{key['name']} (key {key['id']})" if key["name"] else f"key {key['id']}"
        return Caller(self._service, key["workspace"], key["role"], name)

    def _is_own_host(self, host: str) -> bool:
        name = host if host.endswith("]") else host.rpartition(":")[0] or host
        if name in ("127.0.0.1", *self._hosts) or is_loopback(name):
            return True
        # An attacker can point a name of theirs at this machine, but cannot serve a page from its address.
        return self._settings.access == "open" and _address(name) is not None

    def _count_request(self, digest: str) -> None:
        """A token bucket that holds one second's requests."""
        rate, now = self._settings.max_requests_per_second, time.monotonic()
        left, then = self._allowances.get(digest, (math.inf, now))
        left = min(left + (now - then) * rate, max(rate, 1))
        if left < 1:
            detail = (
                f"This key is over {rate:g} requests a second. Slow down, or raise CREDENCE_MAX_REQUESTS_PER_SECOND."
            )
            raise ProblemError(429, "rate_limited", detail, retry_after=math.ceil((1 - left) / rate))
        self._allowances[digest] = (left - 1, now)


def _presented_key(authorization: bytes, method: str) -> str:
    scheme, _, credentials = authorization.decode("latin-1").strip().partition(" ")
    if scheme.lower() == "bearer":
        return credentials.strip()
    # A browser repeats a password for any page that asks, so it may only read.
    if scheme.lower() == "basic" and method == "GET":
        try:
            user, _, password = base64.b64decode(credentials).decode().partition(":")
        except ValueError:
            raise _unauthorized("The password cannot be decoded.") from None
        return (password or user).strip()
    raise _unauthorized("Send the API key as `Authorization: Bearer KEY`.")


def _unauthorized(detail: str) -> ProblemError:
    return ProblemError(401, "unauthorized", f"{detail} `credence keys create` makes one.")
