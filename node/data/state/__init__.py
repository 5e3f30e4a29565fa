"""The state file, from which a sensor on data goes on after a restart."""
