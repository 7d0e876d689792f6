"""The objective on bare arrays, and the optimisers that maximise it."""
