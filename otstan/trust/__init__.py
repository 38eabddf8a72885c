"""Whether a map's draws can be trusted, and how to get draws that can."""
