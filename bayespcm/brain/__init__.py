"""Images, regions, searchlights and group maps."""
