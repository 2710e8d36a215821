"""Habit in markets: in the short run the states are held, and in the long run they have settled."""
