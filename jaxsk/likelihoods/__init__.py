"""The pairwise, conditional, full and Vecchia likelihoods."""
