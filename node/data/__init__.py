"""Users' own measurements: their tables and feeds, their rows, and the counting of rows.

A sensor process uses this package through `own_data`, which builds the `Intake` for its rounds. The
coordinator and the simulator use `files`, through the scenario's `data_source`. A sensor
on a synthetic source loads nothing from here.
"""
