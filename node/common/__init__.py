"""What every part of a sensor uses: arrays, errors, plug-in loading, random streams and text."""
