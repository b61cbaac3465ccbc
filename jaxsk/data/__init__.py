"""Sites and observations, checked and held in NumPy on the host."""

from jaxsk.data.checks import check_fittable
from jaxsk.data.data import Data
from jaxsk.data.sites import Sites

__all__ = ["Data", "Sites", "check_fittable"]
