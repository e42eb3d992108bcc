"""The only code that knows PyMC's step protocol."""

from .general import GIMALA, GIRWM

__all__ = ["GIMALA", "GIRWM"]
