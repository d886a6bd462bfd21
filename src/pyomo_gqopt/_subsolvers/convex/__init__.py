"""Convex QP and cone subsolvers, and the certificate that makes their bounds valid."""
