"""Defines the settings of `safemargin track`, which docs/operations.md explains."""

from pathlib import Path

from pydantic import Field, SecretStr

from safemargin.assessment.provenance.what_if import WhatIfSettings
from safemargin.stream.kafka.settings import KafkaSettings, Port
from safemargin.tracking.handling.settings import HandlingSettings

_YEAR_HOURS = 8766


class TrackSettings(KafkaSettings, WhatIfSettings, HandlingSettings):
    host: str = "127.0.0.1"
    http_port: Port = 8080
    board_secret_file: Path | None = None
    database: SecretStr | None = None
    database_file: Path | None = None
    keep_days: float = Field(7, gt=0, le=36500)
    silent_after_hours: float = Field(9, gt=0, le=100 * _YEAR_HOURS)

    webhook: SecretStr | None = None
    webhook_file: Path | None = None
    webhook_concerns_only: bool = False
    webhook_interval_s: float = Field(1, ge=0, le=3600)
    private_hold_s: float = Field(15, ge=0, le=3600)
    unknown_near_hours: float = Field(24, ge=0, le=100 * _YEAR_HOURS)
