"""Where the tests find the checkout and their data."""

from pathlib import Path

CHECKOUT = Path(__file__).parents[2]
STORED = CHECKOUT / "tests" / "data"
PUBLIC_DATA = CHECKOUT.parent / "shared" / "data"
