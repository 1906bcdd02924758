"""The files of the measurement programs, and what their logs and inputs say of them."""
