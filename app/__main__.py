"""`python -m fedlogit`."""

from fedlogit.cli import main

main()
