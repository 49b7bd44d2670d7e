"""What a solution says of given points: where they go, and which group becomes which."""
