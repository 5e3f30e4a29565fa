"""The live page. It only reads a run's folder, so the run never waits for it."""
