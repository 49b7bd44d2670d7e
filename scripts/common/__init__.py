"""What reproduce.py and benchmark.py share."""
