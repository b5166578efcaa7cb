"""A mass on a spring, to be held near a wall (Peng, Manthanwar and Chmielewski 2005)."""
