"""Telling people and other systems. Nothing here can slow or stop the daemon."""
