"""Micro moments and penetration data: how users state them, and what the model predicts for them."""
