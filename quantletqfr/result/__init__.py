"""Reads a record, and gives labelled numbers, diagnostics and their wording."""
