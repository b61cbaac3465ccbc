"""Draws of a field, built from draws of its latent Gaussian fields."""

from jaxsk.simulation.simulator import Simulator, simulate

__all__ = ["Simulator", "simulate"]
