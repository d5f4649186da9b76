"""The long vectors, and the few passes that the algorithm asks of them."""
