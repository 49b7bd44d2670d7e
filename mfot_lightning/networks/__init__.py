"""Function approximators, in the units of a problem."""
