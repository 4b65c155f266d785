"""What the command line does to files."""
