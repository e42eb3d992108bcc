"""The suites that measure samplers: one experiment a file."""
