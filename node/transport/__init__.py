"""Sockets, keys and addresses: the links to peers and to the coordinator."""
