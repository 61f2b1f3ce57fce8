"""Fitted results and their storage."""
