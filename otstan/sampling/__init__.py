"""Trusted draws from a fitted map, by the cheapest method that passes."""
