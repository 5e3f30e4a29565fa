"""Who hears whom in each round, and when the rounds end."""
