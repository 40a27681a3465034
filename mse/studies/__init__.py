"""Named simulation studies, each of which answers one open question."""
