"""Users' own measurements: their tables and feeds, their rows, and the counting of rows."""
