"""Predictions from draws, and how well a fit predicts what it has not seen."""
