"""A preheating furnace and its reactor (Peng, Manthanwar and Chmielewski 2005)."""
