"""What a table with a schema adds to the density: cells, rules, gaps and categories."""
