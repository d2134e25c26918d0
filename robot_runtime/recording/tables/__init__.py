"""The CSV files of a recording folder, and their stamps."""
