"""The coordinator's round logic, which has no sockets and is told the time."""
