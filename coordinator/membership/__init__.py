"""Who takes part: the roster, the failure detector, and the limits on waiting."""
