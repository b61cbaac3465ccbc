"""Max-stable fields, for maxima over blocks such as years."""
