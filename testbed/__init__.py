"""A testbed for blind interference alignment."""
