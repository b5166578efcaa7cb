"""One module for each file format. They know cells and named values, and nothing of plants."""
