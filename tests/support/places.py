"""Where the tests find the checkout and their data."""

import os
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]
STORED = CHECKOUT / "tests" / "data"
INNER_PACKAGES = ("coordinator", "node", "topologies")  # installed inside dremnet/
PUBLIC_DATA = Path(os.environ.get("DREMNET_PUBLIC_DATA") or CHECKOUT.parent / "shared" / "data")
NO_PUBLIC_DATA = "set DREMNET_PUBLIC_DATA to a folder of the data sets in tests/data/README.md"
