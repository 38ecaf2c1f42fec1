"""Running models: solve, ensemble, run tables, results and streaming."""
