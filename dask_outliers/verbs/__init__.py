"""One file for each verb: from an examination to a table."""
