"""What is expected at each time: a scale, a trend and seasons."""
