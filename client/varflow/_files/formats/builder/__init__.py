"""The one builder that every reader fills, and its way to a `Case`."""
