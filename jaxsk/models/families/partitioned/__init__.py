"""The skew-t field on random partitions, for extremes."""
