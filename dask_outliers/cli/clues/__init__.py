"""What the names and a sample of rows tell of the parts that the columns of a file play."""
