"""Case influence: a capital figure's derivative in each loss, and its change if the loss is left out."""
