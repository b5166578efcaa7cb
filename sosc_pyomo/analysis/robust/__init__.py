"""Closed forms of robust analysis: bounds on mu, the uncertain interconnection, and screening."""
