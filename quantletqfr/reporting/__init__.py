"""From the record of an analysis to an HTML page."""
