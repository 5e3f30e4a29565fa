"""A linear regression over sites.

`scenario` builds the run, and `frames` saves data frames for it. `fitting` reads the run's summary
into a `fit`, with the `standard_errors` of the sites' sums. `refusals` stops a fit that would be
wrong.
"""
