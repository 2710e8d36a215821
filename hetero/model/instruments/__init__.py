"""What instruments mean on a panel: their columns, and the first stage of a control function."""
