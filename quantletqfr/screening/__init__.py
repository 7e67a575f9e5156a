"""The omnibus test on many measures at once."""
