"""The formats that `read_table` tells apart by their first bytes."""
