"""How much each row moves a statistic."""
