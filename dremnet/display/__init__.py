"""Pictures of a run: the `report` and the live `viewer`, which draw a shared `scene`."""
