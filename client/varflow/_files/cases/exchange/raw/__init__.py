"""PSS/E RAW text: its records, and what powerio leaves out of them."""
