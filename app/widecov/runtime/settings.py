"""Every setting, read from environment variables that start with WIDECOV_."""

import re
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

from widecov.errors import UnusableError
from widecov.runtime.machine import available_cores, available_memory


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="WIDECOV_", env_ignore_empty=True, frozen=True, hide_input_in_errors=True
    )

    data_dir: Path = Path("widecov-data")
    database_url: SecretStr | None = None
    api_keys: Annotated[tuple[SecretStr, ...], NoDecode] = ()
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    root_path: str = ""
    threads: PositiveInt = Field(default_factory=available_cores)
    # `widecov serve --workers` sets this, so that its processes share the budget and the cores.
    server_processes: PositiveInt = 1

    max_body_bytes: PositiveInt = 512 * 2**20
    max_json_depth: int = Field(16, ge=4, le=200)
    max_dense_variables: PositiveInt = 10_000
    max_json_variables: PositiveInt = 5_000
    max_request_operations: PositiveFloat = 1e13
    memory_budget_bytes: PositiveInt = Field(default_factory=lambda: available_memory() // 2)
    admission_wait_seconds: NonNegativeFloat = 2.0
    queue_wait_seconds: NonNegativeFloat = 30.0
    stall_seconds: PositiveFloat = 30.0
    shutdown_seconds: PositiveInt = 30

    dask_scheduler: str | None = None
    simulation_workers: NonNegativeInt = Field(default_factory=available_cores)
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
        if not isinstance(value, str):
            return value
        if not (keys := value.replace(",", " ").split()):
            raise ValueError("holds no key; unset it to serve without keys")
        return keys

    @field_validator("root_path")
    @classmethod
    def _tidy_root_path(cls, value: str) -> str:
        if not re.fullmatch(r"[\w.~/-]*", value, re.ASCII):
            raise ValueError("must be a path such as /covariance, with no scheme or host")
        return "".join(f"/{part}" for part in value.split("/") if part)

    @field_validator("database_url")
    @classmethod
    def _check_database_url(cls, value: SecretStr | None) -> SecretStr | None:
        if value and not re.match(r"\s*postgres(ql(\+\w+)?)?://", value.get_secret_value()):
            raise ValueError("must start with postgresql://; leave it unset for SQLite")
        return value

    @property
    def postgres_url(self) -> str | None:
        return self.database_url.get_secret_value() if self.database_url else None


def read_settings(**given: Any) -> Settings:
    """With a wrong one named as its variable, and its value never shown."""
    try:
        return Settings(**given)
    except ValidationError as error:
        lines = [f"WIDECOV_{str(e['loc'][0]).upper()}: {e['msg']}" for e in error.errors()]
        raise UnusableError("invalid_setting", "\n".join(lines)) from None
