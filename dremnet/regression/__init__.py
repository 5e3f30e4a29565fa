"""A linear regression over sites: its scenario, its standard errors and its warnings."""
