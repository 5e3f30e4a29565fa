"""The live page. It works through a run's folder, so the run never waits for it."""
