"""A request's caller, and the one way in which a caller changes what is stored."""

import asyncio
import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, get_args

import orjson
import sqlalchemy as sa
from starlette.requests import ClientDisconnect, Request

from app.api.leases import Patience
from app.api.scope import HEADERS
from app.api.service import Service
from app.problems import InputError, ProblemError
from app.store import audit, fits, idempotency, keys
from app.store.keys import Role
from app.store.rows import Record

DEFAULT_WORKSPACE = "default"
LONGEST_IDEMPOTENCY_KEY = 255
_RANKS = {role: rank for rank, role in enumerate(get_args(Role))}


@dataclass(frozen=True, slots=True)
class Holder:
    """Whoever holds a key, or anyone while there are no keys."""

    workspace: str = DEFAULT_WORKSPACE
    role: Role = "admin"
    name: str = "anonymous"  # as histories record it
    key_id: str | None = None


@dataclass(slots=True)
class Caller:
    service: Service
    request: Request
    holder: Holder
    patience: Patience
    key: str | None = field(repr=False)
    let_body_go: Callable[[], Any] | None = None  # frees a large body's memory and its share of the budget

    @property
    def workspace(self) -> str:
        return self.holder.workspace

    @property
    def name(self) -> str:
        return self.holder.name

    def require(self, role: Role) -> None:
        if _RANKS[self.holder.role] < _RANKS[role]:
            detail = f"This needs a key with the role `{role}`, and yours has `{self.holder.role}`."
            raise ProblemError(403, "forbidden", detail)

    async def commit(
        self,
        change: Callable[[sa.Connection], Any],
        sent: Any = None,
        *,
        ends_key: bool = False,
        reply: Callable[[sa.Connection, Any], Any] = lambda connection, outcome: outcome,
    ) -> Any:
        """Make a change in one transaction, once for each `Idempotency-Key`, and only if the caller still has a key.

        Return what `change` returned, which is kept as JSON for a retry. `sent` is what tells this request from
        another to the same address: its body, or the body's hash. `ends_key` is for the caller's own revocation.
        `reply` reads what to return instead, which is not kept: a user's rows must go when their dataset does.
        """
        scope = self.request.scope
        key = scope[HEADERS].get(b"idempotency-key")
        if key is not None and not 0 < len(key) <= LONGEST_IDEMPOTENCY_KEY:
            detail = f"An Idempotency-Key has 1 to {LONGEST_IDEMPOTENCY_KEY} characters."
            raise InputError(detail, code="invalid_request", field="Idempotency-Key")

        def write() -> Any:
            with self.service.database.write() as connection:
                if key is None:
                    outcome = change(connection)
                else:
                    key_hash = _hash(key.decode("latin-1"), scope["method"], scope["path"].removeprefix(prefix))
                    request_hash = _hash(sorted(self.request.query_params.multi_items()), sent)
                    outcome = idempotency.once(connection, self.workspace, key_hash, request_hash, change)
                if not ends_key:
                    self.confirm(connection)
                return reply(connection, outcome)

        prefix = self.service.settings.path_prefix
        async with self.service.turn_to_write(self.workspace):
            return await asyncio.to_thread(write)

    def confirm(self, connection: sa.Connection) -> None:
        """End a transaction with this, and it cannot commit after the key's revocation, however long it waited."""
        if self.holder.key_id is None:
            if keys.any_exists(connection):
                raise needs_a_key()
        elif not keys.hold_active(connection, self.holder.key_id):
            raise unknown_key()

    def audit(self, connection: sa.Connection, action: audit.Action, subject: str, /, **details: Any) -> None:
        audit.record(connection, self.workspace, self.name, action, subject, **details)

    async def wait_for(self, fit: Record, seconds: float) -> Record:
        """Return a fit's record once it has ended or the time is up. A client that hangs up is not waited for."""
        if self.let_body_go:
            await self.let_body_go()
        if fit["status"] not in fits.UNFINISHED or not seconds:
            return fit
        hung_up = asyncio.create_task(self._hanging_up())
        try:
            fit = await self.service.wait_for(self.workspace, fit, seconds, hung_up)
            if hung_up.done():
                raise ClientDisconnect
            return fit
        finally:
            hung_up.cancel()

    async def _hanging_up(self) -> None:
        while (await self.request.receive())["type"] != "http.disconnect":
            pass


def unauthorized(detail: str) -> ProblemError:
    return ProblemError(401, "unauthorized", f"{detail} `credence keys create` makes one.")


def needs_a_key() -> ProblemError:
    return unauthorized("Send an API key as `Authorization: Bearer KEY`.")


def unknown_key() -> ProblemError:
    return unauthorized("The API key is unknown or has been revoked.")


def _hash(*parts: Any) -> str:
    return hashlib.sha256(orjson.dumps(parts, option=orjson.OPT_SORT_KEYS)).hexdigest()
