"""Center-outward inference: ranks, regions, intervals and p-values."""
