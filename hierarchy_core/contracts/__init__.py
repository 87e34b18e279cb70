"""What layers promise one another, and how plugins register them."""
