"""The coordinator as a process: its server, its socket, and the sensors that it starts."""
