"""What jobs return, and its form on disk."""
