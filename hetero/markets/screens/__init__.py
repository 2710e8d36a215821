"""Figures that judge a merger without predicting its prices."""
