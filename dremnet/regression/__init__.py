"""A linear regression over sites.

`scenario` builds the run, and `frames` saves data frames for it. `fitting` reads its summary into a
`fit`, with the `standard_errors` of the sites' sums and the `doubts` that only all sites show.
"""
