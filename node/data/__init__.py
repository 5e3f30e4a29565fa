"""Users' own measurements: their tables and feeds, their rows, and the counting of rows.

A sensor process enters by `own_data`, which gives it a site whose intake the rounds call. The
coordinator and the simulator enter by the scenario's `data_source`, which opens `files`. A sensor
on a synthetic source loads nothing from here.
"""
