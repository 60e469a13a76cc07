"""General numerical tools, with no orbital mechanics in them."""
