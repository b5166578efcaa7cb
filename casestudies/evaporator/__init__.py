"""The forced-circulation evaporator of Newell and Lee (1989)."""
