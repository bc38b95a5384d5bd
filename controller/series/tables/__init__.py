"""Reading any table: finding it in a file, and understanding its numbers, units and times."""
