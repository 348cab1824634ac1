"""Completers that are trained by gradient steps on embeddings: `ncf` and `autoencoder`."""
