"""The examination of a block: deduction, suspects, slips, repairs, fills and donors."""
