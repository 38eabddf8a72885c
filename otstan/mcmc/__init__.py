"""One runner of exact chains, its kernels, and their diagnostics."""
