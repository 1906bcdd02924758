"""What a definition holds beyond its actions and flavours, and whether two definitions are one theory."""
