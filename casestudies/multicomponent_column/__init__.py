"""A column with five components and 16 stages (Weber and Brosilow 1972)."""
