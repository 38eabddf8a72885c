"""Discrete parameters: the mixed map and its mean-field class."""
