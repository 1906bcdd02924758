"""Answers for what is stored: where it came from, whether it is sound, and how to withdraw it."""
