"""Rows that come when they come: from a pipe, a serial port or a growing log."""
