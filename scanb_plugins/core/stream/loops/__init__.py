"""The work for each sample: two compiled loops, and what feeds them."""
