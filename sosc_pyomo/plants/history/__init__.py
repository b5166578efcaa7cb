"""Logged operation, and the one stage that cleans it."""
