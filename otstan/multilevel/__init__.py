"""Finding, fitting and checking a conditional map."""
