"""Read text, TOML sections and tables, in the forms in which people save them."""
