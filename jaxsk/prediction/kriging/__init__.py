"""Simple kriging and cokriging: the best linear predictor."""
