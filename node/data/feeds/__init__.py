"""Live rows, which may arrive at any time from a pipe, a serial port or a growing log."""
