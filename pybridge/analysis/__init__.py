"""Questions about a model, one file each. Every answer is a table."""
