"""A sensor's round logic, which has no sockets and no clock."""
