"""The law of a table with a schema: closed-form experts, and a masked network that joins them."""
