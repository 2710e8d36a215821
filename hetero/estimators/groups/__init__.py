"""Each consumer in one group: CSS and the two k-means methods."""
