"""Studies of copulas: speed, coverage, detection limits, and GPBoost beside them."""
