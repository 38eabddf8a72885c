"""Transport maps from a standard normal reference."""
