"""Finding what is not symmetric: balanced K-means, highlights, site search, mate assignment and significance."""
