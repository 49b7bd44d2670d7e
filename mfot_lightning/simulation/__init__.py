"""Agents who follow a control: the simulator, their paths, and where given points go."""
