"""SU(3) and U(1) gauge fields, their loops, actions and Monte Carlo updates."""
