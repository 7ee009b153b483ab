"""What a coordinator may ask a site: each request's name, arguments, size and decoding."""
