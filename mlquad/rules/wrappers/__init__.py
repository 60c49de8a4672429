"""Rules built on another rule."""
