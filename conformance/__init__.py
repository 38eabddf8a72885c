"""The embedded engine against real Stan, call by call. See docs/conformance.md."""
