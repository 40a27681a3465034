"""What importers share: the replay of an assessment, and its comparison with the source."""
