"""One compact feature on one mate of each particle, or on several."""
