"""Models: tracing, model files, events and patch networks."""
