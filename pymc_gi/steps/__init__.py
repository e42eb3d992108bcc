"""The only code that knows PyMC's step protocol."""

from .general import GIMALA, GIRWM
from .latent import LatentGaussianGIMALA

__all__ = ["GIMALA", "GIRWM", "LatentGaussianGIMALA"]
