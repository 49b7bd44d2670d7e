"""What a solution says of given points: their paths, and which group becomes which."""
