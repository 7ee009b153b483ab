"""`fedlogit console`: a party's studies in a browser. It reads the home, as the commands do."""
