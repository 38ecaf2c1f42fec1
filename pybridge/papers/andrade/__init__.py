"""Andrade and da Silva: two time scales, in one patch and on a network."""

from pybridge.papers.andrade import one_patch, patches
from pybridge.papers.andrade.models import paper

__all__ = ["one_patch", "paper", "patches"]
