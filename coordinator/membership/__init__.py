"""Who takes part: each sensor's connection, the roster of members, and attendance."""
