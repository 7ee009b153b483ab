"""What an operator does with a home, whether or not its party is running."""
