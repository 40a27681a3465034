"""Speed against the field's own tools. Not part of the package or of the tests."""
