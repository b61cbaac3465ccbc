"""Parameters that vary by site, as functions of covariates and coordinates."""

from jaxsk.surfaces.linear import Linear
from jaxsk.surfaces.network import Network
from jaxsk.surfaces.smooth import Smooth

__all__ = ["Linear", "Network", "Smooth"]
