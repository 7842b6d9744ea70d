"""Results in a form for people to read: the table that the terminal shows, and report.html."""
