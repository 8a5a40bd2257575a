"""PSS/E RAW and RAWX. Each is parsed into the same tables, which one reader takes."""
