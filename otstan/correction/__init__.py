"""Importance weights, resampling and the evidence."""
