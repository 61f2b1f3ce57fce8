"""The parts of a model that say how outlying a row is, and which of its cells are suspect."""
