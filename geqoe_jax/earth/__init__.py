"""Time, frames, the Earth's orientation, the Sun and the Moon."""
