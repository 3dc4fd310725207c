"""The web page, and the report that is the same page as a file."""
