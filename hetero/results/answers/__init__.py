"""What people ask of a fit: shares, elasticities, willingness to pay and statistics."""
