"""A linear regression over sites.

`scenario` builds the run, and `frames` saves data frames for it. `fitting` reads the run's summary
into a `fit`, whose `solution` has the `standard_errors` of the sites' sums. `refusals` stops a fit
that would be wrong, and `caveats` are the warnings that are stored with one that is not.
"""
