"""A conditional law, averaged over the laws of its latent variables."""
