"""The forms that a forecast takes in its own elements."""
