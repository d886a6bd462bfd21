"""Branch and bound on the perspective relaxation of convex QPs with indicator variables."""
