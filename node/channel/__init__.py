"""What happens to a message between `send` and `update`. `medium.py` has the order."""
