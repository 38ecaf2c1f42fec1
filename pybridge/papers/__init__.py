"""Each paper's figures and claims, written on the public API. `paper.py` says how."""

NAMES = ("gercov", "palomino", "leonel", "andrade", "selau")
