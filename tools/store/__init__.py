"""What `packhal run` keeps, and the ways to look into it without touching a bus."""
