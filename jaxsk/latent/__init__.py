"""Observations as points or intervals of a latent field: copulas, counts, zeros and limits."""
