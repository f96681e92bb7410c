"""From the files that users have to tables of cells."""
