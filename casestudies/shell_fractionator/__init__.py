"""The Shell heavy oil fractionator (Prett and Morari 1987)."""
