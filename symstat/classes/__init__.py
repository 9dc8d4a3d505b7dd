"""The paper's image step: balanced assignment, balanced K-means, highlights and class averages. All on arrays."""
