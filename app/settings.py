"""The service's settings, each read from the environment variable `CREDENCE_<NAME>`."""

import os
import re
from pathlib import Path
from typing import Literal
from zoneinfo import ZoneInfo

from platformdirs import user_data_path
from pydantic import Field, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from app.limits import MIB, Limits
from app.problems import InputError

_ROUTES = ("/v1", "/health", "/metrics", "/docs")


class Settings(BaseSettings, Limits):
    model_config = SettingsConfigDict(env_prefix="CREDENCE_", env_ignore_empty=True, hide_input_in_errors=True)

    database_url: SecretStr | None = Field(
        None, description="PostgreSQL or SQLite; by default SQLite in the data folder"
    )
    data_dir: Path = Field(default_factory=lambda: user_data_path("credence"), description="The data folder")

    database_timeout_seconds: float = Field(20, ge=2, description="How long PostgreSQL may be silent or locked")
    quote_timeout_seconds: float = Field(2, gt=0, description="How long a quote waits for the database")
    outage_grace_seconds: float = Field(0, ge=0, description="How long quotes go on without the database")
    time_zone: ZoneInfo = Field(ZoneInfo("UTC"), description="Where an effective date begins at midnight")
    path_prefix: str = Field("", description="The path under which a proxy serves the API")

    access: Literal["local", "keys", "open"] = Field("local", description="Who may call while no key exists")
    allowed_hosts: str = Field("", description="Host names besides loopback that need no key, separated by commas")
    publish_role: Literal["analyst", "admin"] = Field("analyst", description="The least role that publishes models")
    max_requests_per_second: float = Field(50_000, gt=0, description="Requests with one key, in each API process")
    max_queued_fits: int = Field(1000, gt=0, description="Unfinished fits in a workspace")
    body_timeout_seconds: float = Field(20, gt=0, description="How long a request's body may stall")
    max_buffered_bytes: int = Field(8192 * MIB, gt=0, description="The large bodies that one API process holds at once")
    max_metric_models: int = Field(200, ge=0, description="Models that the metrics of one API process name")

    jobs: bool = Field(True, description="Whether the API runs fits itself")
    job_slots: int = Field(default_factory=lambda: min(4, os.cpu_count() or 1), gt=0, description="Fits run at once")
    fit_processes: int = Field(1, gt=0, description="Processes that one simulation may use")
    fit_niceness: int = Field(10, ge=0, le=19, description="How far fits yield the processor to quotes")
    fit_seconds: float = Field(3600, gt=0, description="Time of one fit")
    fit_attempts: int = Field(3, gt=0, description="How often a fit is started before its crashes count as failure")
    stalled_seconds: float = Field(20, ge=2, description="Silence after which a running fit is given to another worker")
    drain_seconds: float = Field(25, ge=0, description="How long a stopping process waits for its running fits")
    cache_bytes: int = Field(1024 * MIB, gt=0, description="Results kept in memory by each API process")
    log_level: Literal["info", "warning", "error"] = Field(
        "info", description="`warning` drops the line for each request"
    )

    @field_validator("path_prefix")
    @classmethod
    def _is_a_path(cls, prefix: str) -> str:
        prefix = f"/{prefix.strip('/')}".rstrip("/")
        # With the first segment of a route, a request could not be told from one whose prefix the proxy removed.
        if not re.fullmatch(r"(/[\w~-][\w.~-]*)*", prefix, re.ASCII) or prefix in _ROUTES:
            raise ValueError("give a path such as /pricing, other than one of Credence's own")
        return prefix

    @property
    def limits(self) -> Limits:
        return Limits(**self.model_dump(include=set(Limits.model_fields)))


def read_settings() -> Settings:
    try:
        return Settings()
    except ValidationError as error:
        faults = (f"CREDENCE_{str(each['loc'][0]).upper()}: {each['msg']}." for each in error.errors())
        raise InputError(" ".join(faults)) from None
