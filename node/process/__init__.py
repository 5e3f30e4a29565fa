"""A sensor as a process: its life, its event loop, and the fork server that starts it."""
