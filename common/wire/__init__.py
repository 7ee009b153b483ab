"""Messages and their cryptography."""
