"""The fitted model, its parts and its file."""
