"""From a reference and a history to the limits of the tests."""
