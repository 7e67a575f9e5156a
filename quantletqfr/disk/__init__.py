"""Writing files safely, and the archive that holds a saved fit or basis."""
