"""Teaching aids for the chapters: help for the checks of exercises, and widgets that step through a method."""
