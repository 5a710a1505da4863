"""One module for each `craft` command, with a `main(arguments)`."""
