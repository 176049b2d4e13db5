"""Which losses drive a capital figure."""

from jaxrisk.analysis.influences.entry import influence
from jaxrisk.analysis.influences.results import Influence

__all__ = ["Influence", "influence"]
