"""Accuracy and speed, beside peers."""
