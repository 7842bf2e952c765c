"""What outlives the process: history in PostgreSQL or TimescaleDB, its spool, and the checkpoint."""
