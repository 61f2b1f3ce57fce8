"""The loops, starts and cutoffs that methods share."""
