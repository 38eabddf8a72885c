"""Saved fits, and the formats of other tools."""
