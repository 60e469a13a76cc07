"""Process noise: its sources, and how a linear forecast and a cloud carry them."""
