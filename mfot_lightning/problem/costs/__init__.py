"""The terms that a running cost is made of."""
