"""The simulation study and the methods that it compares."""
