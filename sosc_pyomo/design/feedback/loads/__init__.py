"""PI settings for load rejection, within limits on Ms and Mt, with exact dead times."""
