"""What is expected of each column, and how that is learned from the history."""
