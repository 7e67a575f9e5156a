"""The result of a fit: labelled views of its draws."""
