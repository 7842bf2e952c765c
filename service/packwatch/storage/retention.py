"""Bounding the disk: by a job in TimescaleDB where there is one, otherwise an hour of a pack at a time.

Both count from when data was stored, not from its own time, so an old log is kept as long as a new one.
"""

from packwatch.storage.database import Transaction
from packwatch.storage.settings import StorageSettings

_MINUTES = ["cell_minutes", "pack_minutes"]
_TABLES = ["samples", *_MINUTES, "cell_hours", "pack_hours"]


async def configure(sql: Transaction, settings: StorageSettings) -> None:
    """Record the periods that the settings name."""
    await sql.execute(
        _CONFIGURE, settings.keep_samples_days, settings.keep_minutes_days, settings.keep_hours_days
    )


async def expire_some(sql: Transaction, timescaledb: bool) -> bool:
    """Delete a little of what is past its time. True if there may be more."""
    await sql.execute(f"DELETE FROM packwatch_data.alerts WHERE cleared_at IS NOT NULL AND {_past('hours')}")
    if timescaledb:
        await sql.execute(f"DELETE FROM packwatch_data.hours WHERE {_past('hours')}")
        return False
    for which, tables, note in (
        (f"has_samples AND {_past('samples')}", ["samples"], "UPDATE {} SET has_samples = false"),
        (f"has_minutes AND {_past('minutes')}", _MINUTES, "UPDATE {} SET has_minutes = false"),
        (_past("hours"), _TABLES, "DELETE FROM {}"),
    ):
        if hour := await sql.row(_NEXT_HOUR.format(which)):
            for table in tables:
                # Naming the cells lets the primary key find the rows.
                cells = f"AND cell = ANY(ARRAY(SELECT generate_series(1, {hour['cells']:d})))"
                await sql.execute(_DELETE.format(table, cells if table.startswith("cell") else ""), *hour[:2])
            await sql.execute(
                f"{note.format('packwatch_data.hours')} WHERE pack_id = $1 AND time = $2", *hour[:2]
            )
            return True
    return False


async def failed_jobs(sql: Transaction) -> list[str]:
    """TimescaleDB's jobs fail with no word to any client, while the disk fills."""
    return [
        f"TimescaleDB job {job} ({task}) failed: {error or 'see the server log'}"
        for job, task, error in await sql.rows(_FAILED_JOBS)
    ]


def _past(period: str) -> str:
    return f"stored_at < now() - (SELECT make_interval(days => {period}_days) FROM packwatch_data.retention)"


_CONFIGURE = """
UPDATE packwatch_data.retention
SET samples_days = coalesce($1, samples_days), minutes_days = coalesce($2, minutes_days),
    hours_days = coalesce($3, hours_days)
"""
_NEXT_HOUR = """
SELECT pack_id, time, cells FROM packwatch_data.hours
WHERE {} ORDER BY stored_at LIMIT 1 FOR UPDATE SKIP LOCKED
"""
_DELETE = """
DELETE FROM packwatch_data.{}
WHERE pack_id = $1 AND time >= $2 AND time < $2::timestamptz + interval '1 hour' {}
"""
_FAILED_JOBS = """
SELECT job_id, concat_ws(' on ', proc_name, job.hypertable_name), (
    SELECT err_message FROM timescaledb_information.job_errors
    WHERE job_id = job.job_id ORDER BY start_time DESC LIMIT 1
)
FROM timescaledb_information.jobs AS job JOIN timescaledb_information.job_stats USING (job_id)
WHERE last_run_status = 'Failed' AND job_status <> 'Running' AND (
    'packwatch_data' IN (job.proc_schema, job.hypertable_schema) OR job.hypertable_name IN (
        SELECT materialization_hypertable_name FROM timescaledb_information.continuous_aggregates
        WHERE view_schema = 'packwatch_data'
    )
)
ORDER BY job_id
"""
