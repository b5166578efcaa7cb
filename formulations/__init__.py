"""The Pyomo models. Each function turns data into a Block for the user's model, and solves nothing."""
