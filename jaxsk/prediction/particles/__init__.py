"""Sequential Monte Carlo for the conditional distribution of a field that is not Gaussian."""
