"""The link with NR's slots, modulation and coding schemes, and block errors."""
