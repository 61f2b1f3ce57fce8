"""What a model does to rows: scores, suggested edits, winsorizing and imputation."""
