"""Results as sentences and tables of text, which the terminal and the reports both show."""
