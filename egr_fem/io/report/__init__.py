"""A result for people to read: the rows that the terminal shows, and report.html."""
