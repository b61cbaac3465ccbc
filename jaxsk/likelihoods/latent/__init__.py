"""Likelihoods that take each observation to the latent field once, and form their terms there."""
