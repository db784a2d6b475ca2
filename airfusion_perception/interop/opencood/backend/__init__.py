"""`backend=opencood`: runs a checkpoint folder in the installed `opencood` package."""
