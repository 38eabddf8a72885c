"""From a density to a fitted map."""
