"""Solver libraries behind one protocol: arrays in, arrays out."""
