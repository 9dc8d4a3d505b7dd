"""Which copies of a particle may carry a map, and from the evidence, which of them do."""
