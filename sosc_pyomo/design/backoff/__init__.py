"""Economic back-off, the sensors for it, and the MPC that holds it."""
