"""A quadratic objective over a 3×3 rotation: local solve, certificate, SDP, Euler boxes."""
