"""The compiled parts of the search. They work in arrays made beforehand, and cannot allocate."""
