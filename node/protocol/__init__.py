"""What members say to each other: the messages, their encoding, and a sensor's settings."""
