"""State on disk, in SQLite."""
