"""The three methods, as Lightning modules."""
