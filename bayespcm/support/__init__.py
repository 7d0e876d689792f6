"""What every part needs: messages, display, files, limits, progress, workers and checkpoints."""
