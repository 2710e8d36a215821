"""Latent classes: Heckman-Singer."""
