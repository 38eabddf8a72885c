"""Convex functions whose gradients are the transport maps."""
