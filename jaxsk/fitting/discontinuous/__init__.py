"""The search for the maximum of a likelihood that jumps, as that of a two-piece field does."""
