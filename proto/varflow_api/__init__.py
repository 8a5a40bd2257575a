"""The contract: generated stubs, and the checked dataclasses and arrays that they carry."""
