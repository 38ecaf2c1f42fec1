"""Folders of stored runs: writing, resuming and reading them."""
