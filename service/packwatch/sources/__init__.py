"""Buses, log files and tables: everything that data comes from."""
