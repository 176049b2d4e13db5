"""The reverse stress test: the least change in the probabilities of causes that gives a capital figure."""
