"""A model that has passed the test: its fit to all particles, and what it says of each."""
