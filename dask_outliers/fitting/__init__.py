"""From a frame and options to a model: roles, learnt rules, the method, warnings."""
