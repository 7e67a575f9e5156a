"""The steps from a prepared study to its record, each run once."""
