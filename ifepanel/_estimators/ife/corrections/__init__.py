"""The bias corrections of least squares that have no variance of their own."""
