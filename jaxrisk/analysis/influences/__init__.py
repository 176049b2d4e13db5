"""Which losses drive a capital figure."""
