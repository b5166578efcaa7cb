"""What runs online, and its simulation."""
