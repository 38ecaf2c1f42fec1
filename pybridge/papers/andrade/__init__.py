"""Andrade and da Silva: two time scales, in one patch and on a network."""

# In the order in which their figures and claims are shown.
from pybridge.papers.andrade import one_patch, patches, calming  # noqa: I001
from pybridge.papers.andrade.models import paper

__all__ = ["calming", "one_patch", "paper", "patches"]
