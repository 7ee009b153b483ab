"""Moving sealed messages between parties."""
