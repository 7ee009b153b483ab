"""Results as users get them, and predictions from them."""
