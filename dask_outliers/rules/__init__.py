"""What must hold among a record's values, on the user's scale. Knows no model."""
