"""How subjects depend on one another. Each kind is one small object with one interface."""
