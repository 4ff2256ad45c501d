"""Arrays in, arrays out: cross-products, the blocked factor and the criteria."""
