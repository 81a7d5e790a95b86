"""What a change is: its kind, its size and each column's share in it."""
