"""report.html: what a replay notes for it, and the page itself."""
