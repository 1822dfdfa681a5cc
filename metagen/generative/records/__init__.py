"""The law of tasks whose rows are a record in time."""
