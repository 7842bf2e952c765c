"""The long-running process: buses in, state out, and every task supervised."""
