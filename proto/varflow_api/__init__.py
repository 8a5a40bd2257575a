"""The wire contract: generated stubs, the codec, and a dataclass for each kind of result."""
