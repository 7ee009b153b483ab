"""Setting up and operating a federation of separate parties."""
