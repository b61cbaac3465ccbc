"""Minimisation within bounds, by L-BFGS or any Optax optimiser."""
