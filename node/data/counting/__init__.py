"""Takes a file's or a feed's rows into the rounds, and keeps the count and the sums of them."""
