"""The sites and the reader of scripts/check-walk."""
