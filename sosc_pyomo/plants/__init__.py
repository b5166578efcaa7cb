"""Labelled, validated, immutable plant data."""
