"""Fits and bases in files: the .qfr format, CSV tables and ArviZ."""
