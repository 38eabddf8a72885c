"""Finding where the mass is: starts, modes, scans and tempered populations."""
