"""Checks that add findings, the rule that makes them a verdict, and its words."""
