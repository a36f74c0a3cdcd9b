"""Text, TOML sections and tables, as people save them."""
