"""From samples to quantlets."""
