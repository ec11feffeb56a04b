"""The base class, the optional fast paths, and one file or folder for each family."""
