"""Schemes that turn a discrete problem and its histories into a stream of steps."""
