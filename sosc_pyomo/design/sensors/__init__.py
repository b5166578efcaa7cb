"""Sensor network design."""
