"""The `[storage]` table of the configuration."""

from pydantic import Field, SecretStr, field_validator

from packwatch.common.settings import Section
from packwatch.storage.dsn import check_dsn


class StorageSettings(Section):
    """Retention belongs to the database, which sites may share: a key left out leaves it as it is."""

    dsn: SecretStr | None = None
    """Without one, PostgreSQL is embedded in the data folder."""
    keep_samples_days: int | None = Field(None, ge=1, le=36_500)
    keep_minutes_days: int | None = Field(None, ge=1, le=36_500)
    keep_hours_days: int | None = Field(None, ge=1, le=36_500)
    spool_limit_mb: float = Field(1000, ge=0.01)
    """The most that may wait on disk for the database. Beyond it the oldest samples are dropped."""
    recordings_limit_mb: float = Field(200, ge=0, le=1e9)
    """The most that the recordings of alerts may take on disk. The oldest go first, and 0 keeps none."""
    write_every_s: float = Field(1, ge=0.1, le=300)
    """Longer spares an SD card, and is what a power cut can lose."""

    @field_validator("dsn")
    @classmethod
    def _usable(cls, dsn: SecretStr | None) -> SecretStr | None:
        if dsn is None or not (text := dsn.get_secret_value().strip()):
            return None  # an environment variable that is set but empty
        check_dsn(text)
        return SecretStr(text)
