"""What the package knows of other libraries, with a file or a folder for each."""
