"""Array-level front ends: alignment, pose, graphs, fundamental matrix."""
