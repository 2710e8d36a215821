"""Work that takes many fits, or makes data for them."""
