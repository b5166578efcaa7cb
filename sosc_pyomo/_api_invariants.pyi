# Public names
