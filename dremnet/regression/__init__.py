"""A linear regression over sites.

`scenario` builds the run, and `frames` saves data frames for it. `fitting` reads its summary into a
`fit`, whose `solution` has the `standard_errors` of the sites' sums and the `doubts` about them.
"""
