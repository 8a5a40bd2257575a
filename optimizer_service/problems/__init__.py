"""What can be optimised. A problem turns points of the unit cube into scores."""
