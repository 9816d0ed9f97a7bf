"""The manual's diagrams. `python -m scripts.pictures` draws them into docs/images."""
