"""DREM: its extension and mixing steps, and the estimators that are built on them."""
