"""`packwatch.read` and `packwatch.diagnose`: what `packwatch replay` does, from Python."""
