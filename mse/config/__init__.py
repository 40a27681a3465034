"""Typed configs: finding presets, composing them, and building objects from them."""
