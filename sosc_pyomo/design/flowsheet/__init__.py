"""A plant from a flowsheet, whose streams give the candidate measurements."""
