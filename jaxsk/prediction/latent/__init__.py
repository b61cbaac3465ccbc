"""Prediction in a latent field, whose distributions a margin then turns into those of values."""
