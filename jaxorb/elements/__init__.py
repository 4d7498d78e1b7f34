"""Element sets, to and from Cartesian states."""
