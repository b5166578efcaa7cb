"""Filters and controllers for outputs that are measured late or not at all (Lee 1991)."""
