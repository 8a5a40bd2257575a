"""Grid files in the formats of other tools. Each format's reader and writer share a folder."""
