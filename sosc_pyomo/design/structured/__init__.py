"""Controlled variables with a structure, which make the problem nonconvex."""
