"""Brings what any release stored to today's format, as it is read. Stored files are not changed."""
