"""The one model, its update and its filter, and where and from what it starts."""
