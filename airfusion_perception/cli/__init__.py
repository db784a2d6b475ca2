"""The command line: its words, its help, and the tables that it prints."""
