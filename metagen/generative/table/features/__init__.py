"""What the experts say about each cell of some rows, in the form that the network reads."""
