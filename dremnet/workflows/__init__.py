"""What the commands and the Python API do, apart from how they are called."""
