"""Opening saved panels and fits, with one reader for each format."""
