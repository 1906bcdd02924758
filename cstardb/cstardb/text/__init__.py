"""Reads and checks what people type, and prints numbers as physicists write them."""
