"""Consumers of steps, and readers of what they stored."""
