"""Every setting, read from environment variables that start with WIDECOV_."""

import difflib
import os
import re
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    SecretStr,
    ValidationError,
    field_validator,
)
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from widecov.errors import UnusableError, wrong_setting
from widecov.runtime.keys import ApiKeys
from widecov.runtime.machine import available_cores, available_memory

_PREFIX = "WIDECOV_"
_POSTGRES_URL = re.compile(r"\s*postgres(ql(\+\w+)?)?://")
_ORIGIN = re.compile(r"\*|[a-z][a-z0-9+.-]*://[^/*?#@\s]+")


def _memory_of(settings: dict[str, Any]) -> int:
    """Return the bytes that this server may use, given the settings that have been read so far."""
    return available_memory(shares=settings.get("servers_per_machine", 1))


def _default_workers(settings: dict[str, Any]) -> int:
    """Return one worker for each core, but at most one for each 512 MiB of memory.

    An idle worker takes 100 MiB or more, which is outside the budget.
    """
    return min(available_cores(), max(_memory_of(settings) // 2**29, 1))


class Settings(BaseSettings):
    """A server's settings. Each field is read from WIDECOV_ and its name in capitals."""

    model_config = SettingsConfigDict(
        env_prefix=_PREFIX, env_ignore_empty=True, frozen=True, hide_input_in_errors=True
    )

    data_dir: Path = Path("widecov-data")
    database_url: SecretStr | None = None
    database_url_file: Path | None = None
    api_keys: Annotated[tuple[SecretStr, ...], NoDecode] = ()
    api_keys_file: Path | None = None
    api_key: SecretStr | None = None  # the client's variable too, so any other keys outrank it
    cors_origins: Annotated[tuple[str, ...], NoDecode] = ()
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    root_path: str = ""
    threads: PositiveInt = Field(default_factory=available_cores)
    # `widecov serve --workers` sets this, so that its processes share the budget and the cores.
    server_processes: PositiveInt = 1
    servers_per_machine: PositiveInt = 1

    max_body_bytes: PositiveInt = 512 * 2**20
    max_json_depth: int = Field(16, ge=4, le=200)
    max_dense_variables: PositiveInt = 10_000
    max_json_variables: PositiveInt = 5_000
    max_request_operations: PositiveFloat = 1e13
    memory_budget_bytes: PositiveInt = Field(
        default_factory=lambda earlier: _memory_of(earlier) // 2
    )
    admission_wait_seconds: NonNegativeFloat = 2.0
    queue_wait_seconds: NonNegativeFloat = 30.0
    stall_seconds: PositiveFloat = 30.0
    drain_seconds: float = Field(0.0, ge=0, le=86400)
    shutdown_seconds: PositiveInt = 30

    dask_scheduler: str | None = None
    simulation_workers: NonNegativeInt = Field(default_factory=_default_workers)
    job_retention_days: PositiveFloat | None = None
    max_queued_jobs: PositiveInt = 100
    max_model_bytes: PositiveInt = 4 * 2**30
    max_spec_bytes: PositiveInt = 8 * 2**20
    max_simulation_variables: PositiveInt = 2_000
    max_simulation_samples: PositiveInt = 10_000
    max_simulation_cells: PositiveInt = 500
    max_simulation_trials: PositiveInt = 100_000
    max_trial_operations: PositiveFloat = 2e12
    max_simulation_operations: PositiveFloat = 1e15

    @field_validator("api_keys", mode="before")
    @classmethod
    def _split_keys(cls, value: Any) -> Any:
        """Split a string of API keys at commas and spaces, and refuse one that holds no key."""
        if not isinstance(value, str):
            return value
        if not (keys := value.replace(",", " ").split()):
            raise ValueError("holds no key; unset it to serve without keys")
        return keys

    @field_validator("cors_origins", mode="before")
    @classmethod
    def _split_origins(cls, value: Any) -> Any:
        """Return the CORS origins as a list in lower case, and refuse any that is malformed."""
        words = value.replace(",", " ").split() if isinstance(value, str) else value
        origins = [word.lower().removesuffix("/") for word in words]
        if not all(map(_ORIGIN.fullmatch, origins)):
            raise ValueError("must be * or origins such as https://app.example.org, with no path")
        return origins

    @field_validator("root_path")
    @classmethod
    def _tidy_root_path(cls, value: str) -> str:
        """Return the URL prefix with a leading slash and no trailing one; refuse a whole URL."""
        if not re.fullmatch(r"[\w.~/-]*", value, re.ASCII):
            raise ValueError("must be a path such as /covariance, with no scheme or host")
        return "".join(f"/{part}" for part in value.split("/") if part)

    @field_validator("database_url")
    @classmethod
    def _check_database_url(cls, value: SecretStr | None) -> SecretStr | None:
        """Refuse a database URL that is not PostgreSQL's."""
        if value and not _POSTGRES_URL.match(value.get_secret_value()):
            raise ValueError("must start with postgresql://; leave it unset for SQLite")
        return value

    @cached_property
    def postgres_url(self) -> str | None:
        """The URL of the PostgreSQL store, given directly or in a file, or None for SQLite."""
        if (url := self._text_of("database_url_file")) is None:
            return self.database_url.get_secret_value() if self.database_url else None
        if self.database_url:
            raise wrong_setting("database_url_file", f"{_PREFIX}DATABASE_URL is set too; unset one")
        if not _POSTGRES_URL.match(url):
            raise wrong_setting(
                "database_url_file", "must hold a URL that starts with postgresql://"
            )
        return url.strip()

    @property
    def uses_lone_key(self) -> bool:
        """Whether WIDECOV_API_KEY is the server's key, as it is when no others are set."""
        return bool(self.api_key and not self.api_keys and not self.api_keys_file)

    @cached_property
    def keys(self) -> ApiKeys:
        """The API keys that the server accepts, from all the settings that give any."""
        bare = [key.get_secret_value() for key in self.api_keys]
        if self.api_key and self.uses_lone_key:
            bare = self.api_key.get_secret_value().split()
            if len(bare) != 1:
                raise wrong_setting("api_key", "must be one key; unset it to serve without keys")
        return ApiKeys.parse(bare, self._text_of("api_keys_file"))

    def _text_of(self, setting: str) -> str | None:
        """Return the text of the file that a setting names, or None if it is unset.

        Errors do not show the path, which may be the secret itself, put there by mistake.
        """
        try:
            return str(path.read_text("utf-8-sig")) if (path := getattr(self, setting)) else None
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or "it is not UTF-8 text"
            raise wrong_setting(setting, f"the file cannot be read ({cause})") from None


def unknown_settings() -> dict[str, str]:
    """Return the WIDECOV_ environment variables that are no setting, each with the nearest one."""
    real = [name.upper() for name in Settings.model_fields]
    given = {name: name.upper().removeprefix(_PREFIX) for name in os.environ}
    return {
        name: _PREFIX + difflib.get_close_matches(own, real, 1, 0)[0]
        for name, own in sorted(given.items())
        if name.upper().startswith(_PREFIX) and own not in (*real, "URL")  # URL is the client's
    }


def read_settings(**given: Any) -> Settings:
    """Return the settings from the environment, with `given` taking precedence.

    An error names the wrong setting's variable, and never shows its value.
    """
    try:
        return Settings(**given)
    except ValidationError as error:
        wrong = [each for each in error.errors() if each["type"] != "default_factory_not_called"]
        lines = [wrong_setting(str(each["loc"][0]), each["msg"]).detail for each in wrong]
        raise UnusableError("invalid_setting", "\n".join(lines)) from None
