"""What the live page shows, and the frames that are sent for it alone."""
