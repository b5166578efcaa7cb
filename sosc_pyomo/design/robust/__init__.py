"""Robust analysis, measurement screening, and the design of estimators and controllers."""
