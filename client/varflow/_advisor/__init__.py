"""The adviser, which follows a state estimator's snapshots, and its page."""
