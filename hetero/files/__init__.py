"""Tables as people save them, checked access to their columns, safe writing, and archives."""
