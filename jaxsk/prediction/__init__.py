"""Kriging, and the predictive laws that it gives."""

from jaxsk.prediction.blocks import predict_blocks
from jaxsk.prediction.conditional import simulate_conditional
from jaxsk.prediction.grid import grid
from jaxsk.prediction.kriging.spread import Spread
from jaxsk.prediction.predict import predict
from jaxsk.prediction.prediction import Prediction

__all__ = ["Prediction", "Spread", "grid", "predict", "predict_blocks", "simulate_conditional"]
