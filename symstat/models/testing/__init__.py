"""Whether a fitted model is real, on images that took no part in fitting it."""
