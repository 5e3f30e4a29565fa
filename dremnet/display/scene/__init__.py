"""What the report and the live page both show, worked out without drawing anything."""
