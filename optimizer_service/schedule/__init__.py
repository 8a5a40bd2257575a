"""Settings for consecutive periods, within each device's budget of operations."""
