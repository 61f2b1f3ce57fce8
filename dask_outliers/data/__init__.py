"""From a pandas frame to arrays and back: the roles of columns, codes and transforms."""
