"""Column A (Skogestad 1997): a binary distillation column of 41 stages."""
